"""Payload bits cut into frames, each ending in its own CRC-32."""

import zlib
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.payload.records import Bits, Integers

CHECKSUM_BITS = 32


def frame_lengths(payload_bits: int, capacity: int) -> Integers:
    """How a payload is cut.

    Args:
        payload_bits: Its length.
        capacity: The payload bits of a full frame.

    Returns:
        The length of each frame in bits, checksum included.
    """
    return np.minimum(payload_bits - np.arange(0, payload_bits, capacity), capacity) + CHECKSUM_BITS


def cut_frames(payload: Bits, capacity: int, first: int) -> list[Bits]:
    """Cut a payload into frames.

    Args:
        payload: One bit a byte.
        capacity: The payload bits of a full frame.
        first: The first frame's number in the run.

    Returns:
        Each frame's bits, ending in its checksum. Only the last can be part-filled.
    """
    full, frames = len(payload) // capacity, list[Bits]()
    for bodies in (payload[: full * capacity].reshape(full, capacity), payload[None, full * capacity :]):
        if bodies.size:
            numbers = first + len(frames) + np.arange(len(bodies))
            frames.extend(np.hstack([bodies, _checksums(bodies, numbers)]))
    return frames


def verify_frames(bits: NDArray[np.int8], lengths: Integers, numbers: Iterable[int]) -> NDArray[np.bool_]:
    """Check frames.

    Args:
        bits: The frames end to end, with -1 for a bit that is undefined.
        lengths: Each one's length, checksum included.
        numbers: Each one's number in the run.

    Returns:
        For each frame, whether every bit is defined and the checksum is right.
    """
    lengths, numbered = np.asarray(lengths), np.fromiter(numbers, np.int64, len(lengths))
    starts, holds = offsets_of(lengths), np.zeros(len(lengths), bool)
    for first, stop in pairwise([*np.flatnonzero(np.diff(lengths, prepend=-1)), len(lengths)]):  # of equal length
        frames = bits[starts[first] : starts[stop]].reshape(stop - first, -1)
        right = _checksums(frames[:, :-CHECKSUM_BITS], numbered[first:stop]) == frames[:, -CHECKSUM_BITS:]
        holds[first:stop] = right.all(axis=1) & (frames.min(axis=1) >= 0)
    return holds


def join_frames(bits: NDArray[np.int8], lengths: Integers) -> Bits:
    """The payload without its checksums.

    Args:
        bits: The frames end to end.
        lengths: Each one's length, checksum included.

    Returns:
        One bit a byte. An undefined bit is 0.
    """
    pieces = [bits[end - size : end - CHECKSUM_BITS] for end, size in zip(np.cumsum(lengths), lengths)]
    return (np.concatenate([bits[:0], *pieces]) > 0).astype(np.uint8)


def touched_events(
    event_lengths: Integers, capacity: int, frames: NDArray[np.bool_], starts: Integers | None = None
) -> NDArray[np.bool_]:
    """Which events some frames hold.

    Args:
        event_lengths: The payload bits of each event.
        capacity: The payload bits of a full frame.
        frames: A mask of the frames.
        starts: The first bit of each event, if they do not lie end to end.

    Returns:
        A mask of the events that have a bit in any of the marked frames.
    """
    starts, marked_before = offsets_of(event_lengths)[:-1] if starts is None else starts, offsets_of(frames)
    ends = starts + event_lengths
    return (event_lengths > 0) & (marked_before[-(-ends // capacity)] > marked_before[starts // capacity])


def _checksums(bodies: NDArray[np.integer], numbers: Integers) -> Bits:
    # The frame's number takes part, so that another frame's measurements cannot pass for this one's.
    heads = np.empty(len(bodies), [("number", ">u8"), ("length", ">u4")])
    heads["number"], heads["length"] = numbers, bodies.shape[1]
    messages = np.hstack([heads[:, None].view(np.uint8), np.packbits(bodies, axis=1)])
    return np.unpackbits(np.array([zlib.crc32(message) for message in messages], ">u4")[:, None].view(np.uint8), axis=1)
