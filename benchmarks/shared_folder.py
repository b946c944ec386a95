"""The folder of public data and the yardstick encoder, which lies outside the project."""

import os
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import numba
import numpy as np

SHARED = Path(os.environ.get("QSTREAM_SHARED", Path(__file__).parents[2] / "shared"))
DATA = SHARED / "data"


def load_yardstick() -> ModuleType | None:
    """Compiled and ready to be timed, or None if it is not there."""
    if not (SHARED / "yardstick.py").is_file():
        return None
    sys.path.append(str(SHARED))
    with tempfile.TemporaryDirectory() as cache:
        numba.config.CACHE_DIR, before = cache, numba.config.CACHE_DIR  # its folder may be read-only
        import yardstick

        numba.config.CACHE_DIR = before
        yardstick.encode(np.random.default_rng(0).integers(2, size=3280))
    return yardstick
