"""Where events come from: files, a watched folder, standard input, Kafka, the simulator or a Python iterable."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qstream.feeds.files import open_files
    from qstream.feeds.live import open_live
    from qstream.feeds.sending import publish
    from qstream.feeds.simulated import SimulatorFeed
    from qstream.feeds.streams import IterableFeed

__all__ = ["IterableFeed", "SimulatorFeed", "open_files", "open_live", "publish"]
_HOMES = dict(zip(__all__, ("streams", "simulated", "files", "live", "sending")))


def __getattr__(name: str) -> Any:
    """Imported on first use, so that whoever needs only `base` does not wait for the readers."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
