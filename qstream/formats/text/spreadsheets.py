"""Text that a spreadsheet would run as a formula, or read as a number or a date. An apostrophe prevents that."""

import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"[\t\r\n]|\s*[-=+@＝＋－＠]"
_VALUE = r"\s*[($€£]?\.?[0-9][-+0-9.,:/%) eET]*$|\s*(?i:true|false)\s*$"


def guarded(texts: pa.Array, values: bool = True) -> pa.Array:
    """The `texts` with an apostrophe before each formula, and with `values` before each number, date or truth value."""
    pattern = f"^('*(?:{_FORMULA})|'{'*' if values else '+'}(?:{_VALUE}))"
    return pc.replace_substring_regex(texts, pattern, r"'\1", max_replacements=1)


def unguarded(texts: pa.Array) -> pa.Array:
    """The inverse of `guarded`, for any array. Only `texts` that begin with an apostrophe change."""
    if not pa.types.is_string(texts.type):
        return texts
    return pc.replace_substring_regex(texts, f"^'('*(?:{_FORMULA}|{_VALUE}))", r"\1", max_replacements=1)
