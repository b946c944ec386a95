"""The colours and names that plots and tables share. Series differ in lightness and dashes, not in hue alone."""

from typing import NamedTuple


class Series(NamedTuple):
    title: str
    colour: str
    dashes: tuple[int, ...] = ()


STAGES = {
    "read": Series("Read", "#bcc2ca"),
    "encode": Series("Encode", "#e69f00", (6, 3)),
    "measure": Series("Measure", "#56b4e9", (2, 2)),
    "classify": Series("Classify", "#9c3d74", (7, 2, 2, 2)),
    "store": Series("Store", "#0b4f8a"),
}
CLASSIFIERS = {
    "model": Series("Model", "#0b4f8a"),
    "frozen": Series("Frozen model", "#009e73", (7, 2, 2, 2)),
    "ks": Series("KS test", "#e69f00", (6, 3)),
    "sensor_count": Series("Sensor count", "#8a929c", (2, 2)),
}
LABELS = (  # by their numbers
    Series("True cascades", "#d55e00", (6, 3)),
    Series("True tracks", "#0072b2"),
    Series("Unlabelled", "#566170"),
)
BALANCED = Series("Both classes weighed equally", "#8a929c", (6, 3))
MEASURED, PREDICTED = Series("Measured", "#0b4f8a"), Series("Predicted by the calibration", "#e69f00")
_RUN_COLOURS = ("#0b4f8a", "#e69f00", "#009e73", "#9c3d74", "#56b4e9", "#d55e00", "#566170")
_RUN_DASHES = ((), (6, 3), (2, 2), (7, 2, 2, 2))
INK, MUTED, RULE, ACCENT, ALARM = "#17202b", "#566170", "#e3e7ec", "#0b4f8a", "#b93c00"
FONT = "system-ui, sans-serif"
# Matplotlib's plasma and viridis, without the palest yellows, which would vanish on white.
TIME_COLOURS = (
    *("#0c0786", "#250591", "#380499", "#49029f", "#5901a4", "#6800a7", "#7801a8", "#8607a6"),
    *("#9511a1", "#a21c9a", "#ae2791", "#b93388", "#c33e7f", "#cd4975", "#d6556d", "#de6064"),
    *("#e56c5b", "#ec7853", "#f2854a", "#f79241", "#faa039", "#fdaf31", "#fdbe29", "#fcce25"),
)
QUALITY_COLOURS = (
    *("#440154", "#470f62", "#481d6f", "#472a79", "#453681", "#414286", "#3c4d8a", "#37588c"),
    *("#32628d", "#2e6c8e", "#2a768e", "#267f8e", "#23898d", "#1f928c", "#1e9b89", "#20a585"),
    *("#28ae7f", "#35b778", "#45bf6f", "#59c764", "#70ce56", "#88d547", "#a2da37", "#bdde26"),
)


def classifiers(with_frozen: bool) -> dict[str, Series]:
    """The classifiers to show. The model is called rolling only beside a frozen one that scores differently."""
    if with_frozen:
        return CLASSIFIERS | {"model": CLASSIFIERS["model"]._replace(title="Rolling model")}
    return {name: series for name, series in CLASSIFIERS.items() if name != "frozen"}


def run_series(place: int, title: str) -> Series:
    """The look of the run at this `place` in a comparison."""
    return Series(title, _RUN_COLOURS[place % len(_RUN_COLOURS)], _RUN_DASHES[place % len(_RUN_DASHES)])
