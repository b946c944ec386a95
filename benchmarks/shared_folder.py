"""The folder of public data and of scripts to compare speeds with, which lies outside the project."""

import importlib
import os
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import numba

SHARED = Path(os.environ.get("QSTREAM_SHARED", Path(__file__).parents[2] / "shared"))
DATA = SHARED / "data"


def load_script(name: str) -> ModuleType | None:
    """The script of this name in the folder, or None if it is not there."""
    if not (SHARED / f"{name}.py").is_file():
        return None
    sys.path.append(str(SHARED))
    with tempfile.TemporaryDirectory() as cache:
        numba.config.CACHE_DIR, before = cache, numba.config.CACHE_DIR  # its folder may be read-only
        script = importlib.import_module(name)
        numba.config.CACHE_DIR = before
    return script
