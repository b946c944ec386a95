"""Arrow tables in the library that the caller works in."""

import importlib
from types import ModuleType
from typing import Any

import pyarrow as pa

from qstream.errors import InputError


def check_library(library: str, known: tuple[str, ...]) -> None:
    """Raise `InputError` unless `library` is one of the `known` names."""
    if library not in known:
        raise InputError(f"library must be one of {', '.join(map(repr, known))}, not {library!r}")


def converted(table: pa.Table, library: str) -> Any:
    """The `table` converted for this `library`: "arrow", "pandas" or "awkward"."""
    if library == "pandas":
        optional("pandas")
        return table.to_pandas()
    return optional("awkward").from_arrow(table) if library == "awkward" else table


def optional(module: str) -> ModuleType:
    """Import a library that qstream does not depend on, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = "pandas" if module == "dask.dataframe" else module
        raise InputError(f"this needs {package}, which is not installed: pip install {package}") from error
