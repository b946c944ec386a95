"""Events to bits and back: layouts, frames and checksums. All of it is classical."""

from qstream.events.geometry import Geometry
from qstream.payload.compact import CompactLayout
from qstream.payload.paper import PaperLayout
from qstream.payload.pulses import PulseLayout
from qstream.payload.search import find_sensors
from qstream.payload.sensor_list import SensorList

__all__ = [
    "CompactLayout",
    "Layout",
    "PaperLayout",
    "PulseLayout",
    "SensorList",
    "find_sensors",
    "open_layout",
]

Layout = CompactLayout | PaperLayout | PulseLayout


def open_layout(name: str, geometry: Geometry | None, found: Geometry | None = None) -> Layout:
    """The way in which a run turns events into bits.

    Args:
        name: `--payload`: "compact", "pulses" or "paper".
        geometry: The user's `--geometry`, if any.
        found: What `find_sensors` gave, if anything. Only the compact layout without a `geometry` uses it.

    Returns:
        An object with `pack`, `unpack` and `geometry_bits`, which is small when pickled.
    """
    if name == "paper":
        return PaperLayout()
    if name == "pulses":
        return PulseLayout(None if geometry is None else SensorList.of(geometry))
    return CompactLayout(geometry, found)
