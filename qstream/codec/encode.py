"""From bits to states: check the call, search, and verify the result by decoding it."""

from itertools import groupby
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from qstream.codec.decode import decode_frames
from qstream.codec.search.strategy import Found, search
from qstream.codec.selection import Selection
from qstream.codec.sizes import CONTEXTS, EFFORTS, check_choice, frame_bits
from qstream.errors import InputError, QstreamError

METHODS = ("qstream", "paper")
ATTEMPTS = 4


def encode_bits(
    bits: ArrayLike,
    qubits: int = 8,
    effort: str = "balanced",
    max_states: int | None = None,
    seed: int = 0,
    *,
    method: str = "qstream",
    contexts: str = "chosen",
) -> Selection:
    """Choose states whose votes spell `bits`. The same arguments give the same states, on any processor.

    Args:
        bits: A flat sequence of 0s and 1s. It may fill at most one frame, which is (3^qubits - 1) / 2 bits.
        qubits: Qubits in a state: 4, 6, 8, 10 or 12.
        effort: "fast", "balanced" or "best". More effort takes longer and finds fewer states.
        max_states: The most states to use. The result is then the best found within that count, and its `exact` and
            `accuracy` say how good it is. With None, every bit is right.
        seed: Picks one of the many equally good results. A whole number from 0 up.
        method: "paper" runs the paper's genetic searches, for comparison. They take seconds and leave bits wrong.
        contexts: With "chosen", the encoder picks each state's measurement basis, and a reader must be told it. With
            "fixed", the bases follow from `qubits` and the number of bits alone, and more states are needed.

    Returns:
        The states, which have been decoded and compared with `bits`.

    Raises:
        InputError: An argument is not one of the above.
        QstreamError: Without `max_states`, no exact encoding was found.
    """
    wanted = _checked_bits(bits, qubits, effort, seed)
    check_choice("method", method, METHODS)
    check_choice("contexts", contexts, CONTEXTS)
    if max_states is not None:
        _check_count("max_states", max_states)
    if method == "paper":
        if contexts == "fixed":
            raise InputError('The paper\'s method chooses its contexts. Leave out method="paper" or contexts="fixed".')
        from qstream.codec.search.genetic import genetic_search

        found = [genetic_search(wanted, int(qubits), effort, max_states, seed)]
    else:
        found = _search([wanted], int(qubits), effort, max_states, seed, contexts, only_s0=False)
    return _selection(found[0], wanted, int(qubits))


def encode_frame(bits: ArrayLike, qubits: int, effort: str, seed: int, *, only_s0: bool = False) -> Selection:
    """`encode_frames` for the `bits` of one frame, with chosen contexts. The other arguments are the same."""
    wanted = _checked_bits(bits, qubits, effort, seed)
    return _selection(_search([wanted], int(qubits), effort, None, seed, "chosen", only_s0)[0], wanted, int(qubits))


def encode_frames(
    bits: np.ndarray, qubits: int, effort: str, seed: int, *, contexts: str = "chosen", only_s0: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Encode many frames exactly. Each gets the states that `encode_bits` would give it.

    Args:
        bits: The frames end to end, as 0s and 1s. All but the last are full.
        qubits: Qubits in a state.
        effort: One of EFFORTS.
        seed: A whole number from 0 up.
        contexts: One of CONTEXTS.
        only_s0: Choose only contexts with s = 0, so that a reader who is not told the contexts has half as many to
            tell apart. They still reach every observable, but the search has less choice and needs more states.

    Returns:
        Each state's context (int32), each state's value (uint16), and the number of states in each frame.
    """
    full, bits = frame_bits(qubits), bits.astype(np.int8)
    frames = [bits[start : start + full] for start in range(0, len(bits), full)]
    return _joined(_search(frames, qubits, effort, None, seed, contexts, only_s0))


def _search(
    frames: list[np.ndarray], qubits: int, effort: str, max_states: int | None, seed: int, contexts: str, only_s0: bool
) -> list[Found]:
    """States for each frame. Without `max_states`, the decoder has confirmed that they are exact."""
    found: dict[int, Found] = {}
    pending = list(range(len(frames)))
    for attempt in range(ATTEMPTS if contexts == "chosen" else 1):
        wanted = [frames[number] for number in pending]
        if contexts == "chosen":
            new = [search(bits, qubits, effort, max_states, seed, attempt, only_s0) for bits in wanted]
        else:
            from qstream.codec.fixed.search import search_values

            alike = (np.array(list(run)) for _, run in groupby(wanted, len))
            new = [one for rows in alike for one in search_values(rows, qubits, effort, max_states, seed)]
        found.update(zip(pending, new))
        wrong = _wrong_bits(new, wanted, qubits)
        pending = [number for number, count in zip(pending, wrong) if count]
        if not pending or max_states is not None:
            return list(found.values())
    raise QstreamError(
        f"No exact encoding of a frame of {len(frames[pending[0]])} bits was found "
        f"({wrong[wrong > 0][0]} stayed wrong). Try another seed or effort."
    )


def _checked_bits(bits: ArrayLike, qubits: int, effort: str, seed: int) -> np.ndarray:
    limit = frame_bits(qubits)
    check_choice("effort", effort, EFFORTS)
    _check_count("seed", seed)
    try:
        array = np.asarray(bits)
    except ValueError:  # nested lists of unequal length
        array = np.asarray(bits, object)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise InputError(
            f"bits must be a flat sequence of 0s and 1s, not {array.dtype} of shape {array.shape}. "
            "For bytes, use numpy.unpackbits."
        )
    if len(array) > limit:
        raise InputError(f"{len(array)} bits do not fit a frame of {qubits} qubits. Split them into pieces of {limit}.")
    stray = np.flatnonzero((array != 0) & (array != 1))
    if len(stray):
        raise InputError(f"bits must be 0 or 1, but bit {stray[0]} is {array[stray[0]]}.")
    return array.astype(np.int8)


def _check_count(name: str, number: int) -> None:
    if not isinstance(number, Integral) or number < 0:
        raise InputError(f"{name} must be a whole number from 0 up, not {number!r}.")


def _joined(found: list[Found]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    context, value = (np.concatenate([np.empty(0, np.int32), *(one[part] for one in found)]) for part in (0, 1))
    return context.astype(np.int32), value.astype(np.uint16), np.array([len(one[0]) for one in found], np.int64)


def _wrong_bits(found: list[Found], frames: list[np.ndarray], qubits: int) -> np.ndarray:
    """Each frame's wrong bits. The decoder counts them, so a fault in a search cannot pass as an exact frame."""
    (context, value, counts), lengths = _joined(found), [len(bits) for bits in frames]
    decoded = decode_frames(context, value, np.cumsum([0, *counts]), lengths, qubits)
    wrong = np.flatnonzero(decoded != np.concatenate([decoded[:0], *frames]))
    return np.diff(np.searchsorted(wrong, np.cumsum([0, *lengths])))


def _selection(found: Found, wanted: np.ndarray, qubits: int) -> Selection:
    s, beta = np.divmod(found[0].astype(np.int64), 3**qubits)
    z, alpha = np.divmod(found[1].astype(np.int64), 2 ** (qubits - 1))
    return Selection(qubits, len(wanted), s, z, alpha, beta, int(_wrong_bits([found], [wanted], qubits)[0]))
