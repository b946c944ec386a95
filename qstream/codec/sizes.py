"""The sizes and efforts that the codec offers. Quick to import, so that flags can be checked at once."""

from numbers import Integral

from qstream.errors import InputError

QUBITS = (4, 6, 8, 10, 12)
EFFORTS = ("fast", "balanced", "best")

# (states, CPU seconds) for each effort, as `python benchmarks/encoder.py efforts sizes` prints them.
# The last time is the sum of two searches that were timed apart.
_TYPICAL_FRAMES = {
    4: ((17, 0.0001), (17, 0.0001), (14, 0.005)),
    6: ((82, 0.0003), (80, 0.0003), (67, 0.032)),
    8: ((502, 0.002), (478, 0.003), (408, 2.4)),
    10: ((3631, 0.053), (3347, 0.112), (2847, 18)),
    12: ((27494, 3.1), (24850, 17), (21525, 220)),
}


def check_qubits(qubits: int) -> None:
    """Refuse a state size that the protocol or the search cannot handle.

    Args:
        qubits: Qubits in a state.

    Raises:
        InputError: It is not one of QUBITS.
    """
    if not isinstance(qubits, Integral):
        cause = "it is not a whole number"
    elif qubits in QUBITS:
        return
    elif qubits > QUBITS[-1]:
        cause = "the search's work grows more than 36-fold with every two qubits"
    elif qubits < QUBITS[0]:
        cause = "the protocol needs at least 4"
    else:
        cause = "the protocol needs an even number"
    raise InputError(f"qubits cannot be {qubits!r}: {cause}. Choose one of {', '.join(map(str, QUBITS))}.")


def check_effort(effort: str) -> None:
    """Refuse an effort that is not one of EFFORTS."""
    if effort not in EFFORTS:
        raise InputError(f"effort cannot be {effort!r}. Choose one of {', '.join(EFFORTS)}.")


def frame_bits(qubits: int) -> int:
    """The bits in a full frame: one for each pair of the 3^n observables.

    Args:
        qubits: Qubits in a state, n.

    Returns:
        (3^n - 1) / 2, which is 3,280 at 8 qubits.
    """
    check_qubits(qubits)
    return 3 ** int(qubits) // 2


def typical_frame(qubits: int, effort: str) -> tuple[int, float]:
    """What a full frame of random bits costs to encode, from stored measurements: nothing is run.

    Args:
        qubits: Qubits in a state.
        effort: One of EFFORTS.

    Returns:
        The median number of states, which is the same on any machine, and the median CPU seconds on one core of an
        AMD EPYC (Zen 4), without compiling. A part-filled frame needs fewer states, but more for each bit.
    """
    check_qubits(qubits)
    check_effort(effort)
    return _TYPICAL_FRAMES[qubits][EFFORTS.index(effort)]
