"""Neutrino-telescope events, stored in quantum states and read back.

The names here are the public API, which docs/reference/python.md describes. They load on first use, so that importing
is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qstream.errors import InputError, QstreamError, QstreamWarning
from qstream.version import __version__

if TYPE_CHECKING:
    from qstream.api.exporting import export
    from qstream.api.joining import merge
    from qstream.api.planning import estimate, simulate
    from qstream.api.probing import probe
    from qstream.api.reporting import report
    from qstream.api.results import Run, open_run
    from qstream.api.streaming import decode, encode, replay, run
    from qstream.api.verifying import verify
    from qstream.codec import Selection, decode_bits, encode_bits
    from qstream.events.batch import EventBatch

__all__ = [
    "EventBatch",
    "InputError",
    "QstreamError",
    "QstreamWarning",
    "Run",
    "Selection",
    "__version__",
    "decode",
    "decode_bits",
    "encode",
    "encode_bits",
    "estimate",
    "export",
    "merge",
    "open_run",
    "probe",
    "replay",
    "report",
    "run",
    "simulate",
    "verify",
]

_HOMES = {
    "EventBatch": "events.batch",
    "export": "api.exporting",
    "probe": "api.probing",
    "report": "api.reporting",
    **dict.fromkeys(("Selection", "decode_bits", "encode_bits"), "codec"),
    **dict.fromkeys(("decode", "encode", "replay", "run"), "api.streaming"),
    **dict.fromkeys(("estimate", "simulate"), "api.planning"),
    **dict.fromkeys(("Run", "open_run"), "api.results"),
    "merge": "api.joining",
    "verify": "api.verifying",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qstream' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
