"""Payload bits cut into spans. A span ends in its own CRC-32, and fills one frame or several small ones."""

import zlib
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.payload.records import Bits, Integers

CHECKSUM_BITS = 32


def cut_spans(payload: Bits, capacity: int, first: int, frames: int = 1) -> list[Bits]:
    """Cut a payload into spans.

    Args:
        payload: One bit per byte.
        capacity: The payload bits of a full span.
        first: The number of the first frame in the run.
        frames: The number of frames in a full span.

    Returns:
        Each span's bits, ending in its checksum. Only the last can be part-filled.
    """
    full, spans = len(payload) // capacity, list[Bits]()
    for bodies in (payload[: full * capacity].reshape(full, capacity), payload[None, full * capacity :]):
        if bodies.size:
            numbers = first + frames * (len(spans) + np.arange(len(bodies)))
            spans.extend(np.hstack([bodies, _checksums(bodies, numbers)]))
    return spans


def verify_spans(bits: NDArray[np.int8], lengths: Integers, numbers: Iterable[int]) -> NDArray[np.bool_]:
    """Check spans.

    Args:
        bits: The spans end to end, with -1 for a bit that is undefined.
        lengths: Each one's length, checksum included.
        numbers: The number in the run of each one's first frame.

    Returns:
        For each span, whether every bit is defined and the checksum is right.
    """
    lengths, numbered = np.asarray(lengths), np.fromiter(numbers, np.int64, len(lengths))
    starts, holds = offsets_of(lengths), np.zeros(len(lengths), bool)
    for first, stop in pairwise([*np.flatnonzero(np.diff(lengths, prepend=-1)), len(lengths)]):  # of equal length
        spans = bits[starts[first] : starts[stop]].reshape(stop - first, -1)
        right = _checksums(spans[:, :-CHECKSUM_BITS], numbered[first:stop]) == spans[:, -CHECKSUM_BITS:]
        holds[first:stop] = right.all(axis=1) & (spans.min(axis=1) >= 0)
    return holds


def join_spans(bits: NDArray[np.int8], lengths: Integers) -> Bits:
    """The payload without its checksums.

    Args:
        bits: The spans end to end.
        lengths: Each one's length, checksum included.

    Returns:
        One bit per byte. An undefined bit is 0.
    """
    pieces = [bits[end - size : end - CHECKSUM_BITS] for end, size in zip(np.cumsum(lengths), lengths)]
    return (np.concatenate([bits[:0], *pieces]) > 0).astype(np.uint8)


def touched_events(
    event_lengths: Integers, capacity: int, spans: NDArray[np.bool_], starts: Integers | None = None
) -> NDArray[np.bool_]:
    """Which events some spans hold.

    Args:
        event_lengths: The payload bits of each event.
        capacity: The payload bits of a full span.
        spans: A mask of the spans.
        starts: The first bit of each event, if they do not lie end to end.

    Returns:
        A mask of the events that have a bit in any of the marked spans.
    """
    starts, marked_before = offsets_of(event_lengths)[:-1] if starts is None else starts, offsets_of(spans)
    ends = starts + event_lengths
    return (event_lengths > 0) & (marked_before[-(-ends // capacity)] > marked_before[starts // capacity])


def _checksums(bodies: NDArray[np.integer], numbers: Integers) -> Bits:
    # The first frame's number takes part, so that another span's measurements cannot pass for this one's.
    heads = np.empty(len(bodies), [("number", ">u8"), ("length", ">u4")])
    heads["number"], heads["length"] = numbers, bodies.shape[1]
    messages = np.hstack([heads[:, None].view(np.uint8), np.packbits(bodies, axis=1)])
    return np.unpackbits(np.array([zlib.crc32(message) for message in messages], ">u4")[:, None].view(np.uint8), axis=1)
