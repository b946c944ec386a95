"""The sizes and efforts that the codec offers. Quick to import, so that flags can be checked at once."""

from numbers import Integral

from qstream.errors import InputError

QUBITS = (4, 6, 8, 10, 12)  # the sizes that have an encoder
MEASURED_QUBITS = (*QUBITS, 14, 16)  # the sizes whose states can be measured and whose votes can be computed
EFFORTS = ("fast", "balanced", "best")
CONTEXTS = ("chosen", "fixed")
LANES = 8  # the number of frames that the search over fixed contexts works on at once
FEWEST_SPAN_BITS = 2048  # under one checksum of 32 bits, which then takes less than 2%

# (states, CPU seconds) for each effort, as `python benchmarks/encoder_sizes.py` measures them. With fixed contexts,
# those of 12 qubits and of `best` at 10 are the first attempt's states, and times that are scaled from smaller frames.
_TYPICAL_FRAMES = {
    "chosen": {
        4: ((17, 0.0001), (17, 0.0001), (14, 0.005)),
        6: ((82, 0.0003), (80, 0.0003), (67, 0.032)),
        8: ((502, 0.002), (478, 0.003), (408, 2.4)),
        10: ((3631, 0.053), (3347, 0.112), (2847, 18)),
        12: ((27494, 3.1), (24850, 17), (21525, 220)),
    },
    "fixed": {
        4: ((22, 0.0001), (19, 0.0002), (16, 0.003)),
        6: ((132, 0.001), (119, 0.0015), (113, 0.07)),
        8: ((714, 0.012), (658, 0.018), (606, 0.5)),
        10: ((5093, 0.7), (4695, 1.4), (4431, 7)),
        12: ((45350, 60), (42516, 90), (38264, 350)),
    },
}


def check_qubits(qubits: int, sizes: tuple[int, ...] = QUBITS) -> None:
    """Refuse a state size that the protocol or the search cannot handle.

    Args:
        qubits: Qubits in a state.
        sizes: QUBITS, or MEASURED_QUBITS for a call that encodes nothing.

    Raises:
        InputError: It is not one of `sizes`.
    """
    if not isinstance(qubits, Integral):
        cause = "it is not a whole number"
    elif qubits in sizes:
        return
    elif qubits > sizes[-1]:
        by_search = "the search's work grows more than 36-fold with every two qubits"
        cause = by_search if sizes == QUBITS else "a state's value is stored in 16 bits"
    elif qubits < sizes[0]:
        cause = "the protocol needs at least 4"
    else:
        cause = "the protocol needs an even number"
    raise InputError(f"qubits cannot be {qubits!r}: {cause}. Choose one of {', '.join(map(str, sizes))}.")


def check_choice(name: str, choice: str, choices: tuple[str, ...]) -> None:
    """Refuse a `choice` for the argument `name` that is not one of `choices`."""
    if choice not in choices:
        raise InputError(f"{name} cannot be {choice!r}. Choose one of {', '.join(choices)}.")


def frame_bits(qubits: int) -> int:
    """The bits in a full frame: one for each pair of the 3^n observables.

    Args:
        qubits: Qubits in a state, n.

    Returns:
        (3^n - 1) / 2, which is 3,280 at 8 qubits.
    """
    check_qubits(qubits)
    return 3 ** int(qubits) // 2


def span_frames(qubits: int) -> int:
    """How many frames share one checksum in a stream of states with so many `qubits`: 52 at 4, 6 at 6, and else 1."""
    return -(-FEWEST_SPAN_BITS // frame_bits(qubits))


def typical_frame(qubits: int, effort: str, contexts: str = "chosen") -> tuple[int, float]:
    """What a full frame of random bits costs to encode, from stored measurements. Nothing is run.

    Args:
        qubits: Qubits in a state.
        effort: One of EFFORTS.
        contexts: One of CONTEXTS.

    Returns:
        The median number of states, which is the same on any machine, and the CPU seconds per frame on one core of an
        AMD EPYC, without compiling. A part-filled frame needs fewer states, but more per bit.
    """
    check_qubits(qubits)
    check_choice("effort", effort, EFFORTS)
    check_choice("contexts", contexts, CONTEXTS)
    return _TYPICAL_FRAMES[contexts][qubits][EFFORTS.index(effort)]
