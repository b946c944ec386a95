"""The folder of public data and of scripts to compare speeds with, which lies outside the project."""

import atexit
import importlib
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

import numba

SHARED = Path(os.environ.get("QSTREAM_SHARED", Path(__file__).parents[2] / "shared"))
DATA = SHARED / "data"


@cache
def load_script(name: str) -> ModuleType | None:
    """The script of this name in the folder, or None if it is not there."""
    if not (SHARED / f"{name}.py").is_file():
        return None
    sys.path.append(str(SHARED))
    scratch = tempfile.mkdtemp()  # The script's own folder may be read-only.
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    numba.config.CACHE_DIR, before = scratch, numba.config.CACHE_DIR
    script = importlib.import_module(name)
    numba.config.CACHE_DIR = before
    return script
