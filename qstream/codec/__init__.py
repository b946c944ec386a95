"""Bits to entangled states and back. Names are loaded on first use, because Numba is slow to import."""

import importlib
from typing import TYPE_CHECKING, Any

from qstream.codec.sizes import EFFORTS, LANES, QUBITS, check_qubits, frame_bits, span_frames, typical_frame

if TYPE_CHECKING:
    from qstream.codec.decode import decode_bits, decode_frames
    from qstream.codec.encode import encode_bits, encode_frame, encode_frames
    from qstream.codec.fixed.sequence import fixed_contexts
    from qstream.codec.parities import votes
    from qstream.codec.selection import Selection

__all__ = [
    "EFFORTS",
    "LANES",
    "QUBITS",
    "Selection",
    "check_qubits",
    "decode_bits",
    "decode_frames",
    "encode_bits",
    "encode_frame",
    "encode_frames",
    "fixed_contexts",
    "frame_bits",
    "span_frames",
    "typical_frame",
    "votes",
]

_HOMES = {
    "Selection": "selection",
    "decode_bits": "decode",
    "decode_frames": "decode",
    "encode_bits": "encode",
    "encode_frame": "encode",
    "encode_frames": "encode",
    "fixed_contexts": "fixed.sequence",
    "votes": "parities",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
