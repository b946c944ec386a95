"""Numbers as people read them."""

MISSING = "–"
_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"))
_MOST_CHARACTERS = 300


def count(value: float) -> str:
    """Every digit up to ten million, and from there four of them."""
    for size, prefix in _PREFIXES:
        if value >= max(size, 1e7):
            return f"{value / size:.4g} {prefix}"
    return f"{value:,.0f}"


def counted(value: int, noun: str) -> str:
    return f"{count(value)} {noun}{'' if value == 1 else 's'}"


def measure(value: float | None) -> str:
    """Two or three significant digits, and no exponent for any value that a run is likely to show."""
    if value is None:
        return MISSING
    if value >= 99.95:
        return count(value)
    return f"{value:.1f}" if value >= 0.995 else f"{value:.2g}"


def percent(share: float | None, digits: int = 1) -> str:
    """Only all is 100% and only none is 0%, so that rounding hides no loss."""
    if share is None:
        return MISSING
    if 0 < share < 1:
        step = 10.0 ** -(digits + 2)
        return f"{min(max(share, step), 1 - step):.{digits}%}"
    return f"{share:.0%}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    if seconds < 99.5:
        return f"{measure(seconds)} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes < 60 else f"{minutes // 60:,} h {minutes % 60:02d} min"


def time_unit(longest_s: float) -> tuple[str, float]:
    """The unit of an axis that reaches this far, and its length in seconds."""
    return ("s", 1) if longest_s < 300 else ("min", 60) if longest_s < 3 * 3600 else ("h", 3600)


def printable(text: object) -> str:
    """File names may hold control characters, or bytes that are not text. Those are shown as escapes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))


def shortened(text: object) -> str:
    """Printable, and without its middle if it is very long."""
    whole, half = str(text), _MOST_CHARACTERS // 2
    return printable(whole if len(whole) <= _MOST_CHARACTERS else f"{whole[:half]}…{whole[-half:]}")
