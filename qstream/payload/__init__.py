"""Events to bits and back: layouts, frames and checksums. All of it is classical."""

from qstream.events.geometry import Geometry
from qstream.payload.compact import CompactLayout
from qstream.legacy.payload import Format1Layout
from qstream.payload.paper import PaperLayout
from qstream.payload.pulses import PulseLayout
from qstream.payload.search import find_sensors
from qstream.payload.sensor_list import SensorList

__all__ = [
    "CompactLayout",
    "Format1Layout",
    "Layout",
    "PaperLayout",
    "PulseLayout",
    "SensorList",
    "find_sensors",
    "open_layout",
]

Layout = CompactLayout | Format1Layout | PaperLayout | PulseLayout


def open_layout(name: str, geometry: Geometry | None, version: int = 2, found: Geometry | None = None) -> Layout:
    """The way in which a run turns events into bits.

    Args:
        name: `--payload`: "compact", "pulses" or "paper".
        geometry: The user's `--geometry`, if any.
        version: The run folder's format. Format 1 has its own compact bits, without `first_time`.
        found: What `find_sensors` gave, if anything. Only format 2's compact layout without a `geometry` uses it.

    Returns:
        An object with `pack`, `unpack` and `geometry_bits`, which is small when pickled.
    """
    if version not in (1, 2, 3):
        raise ValueError(f"there is no payload format {version}: expected 1, 2 or 3")
    if name == "paper":
        return PaperLayout()
    if name == "pulses":
        return PulseLayout(None if geometry is None else SensorList.of(geometry))
    return Format1Layout(geometry) if version == 1 else CompactLayout(geometry, found)
