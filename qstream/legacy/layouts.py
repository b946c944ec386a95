"""The layout of a run folder of format 1 or 2, which kept no description of it."""

from pathlib import Path
from typing import Any, cast

from qstream.events.geometry import Geometry
from qstream.legacy.payload import Format1Layout
from qstream.payload import Layout, open_layout
from qstream.write.detector import kept_geometry


def earlier_layout(folder: Path, description: dict[str, Any], geometry: Geometry | None) -> Layout:
    """The layout with which the run in `folder` began.

    Args:
        folder: A run folder of format 1 or 2.
        description: Its settings.json.
        geometry: The user's `--geometry`, which a call that resumes the run repeats.
    """
    payload = description["settings"]["payload"]
    if description["format_version"] == 1 and payload == "compact":
        return cast(Layout, Format1Layout(geometry))
    digest = description.get("found_geometry")
    found = kept_geometry(folder, digest) if digest else None
    return open_layout(payload, geometry, found)
