"""A binary range coder, and the logistic model that gives it probabilities. With only integers, machines agree.

Every `code_*` kernel works in both directions. Writing, it returns the value that it was given. Reading, it ignores
that value and returns the one in the bits. So the writer and the reader cannot have different models.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from qstream.jit import kernel
from qstream.payload.records import Bits

# These kernels allocate nothing, and counting references to their arrays would be most of their time.
# An inner kernel is for other kernels alone: without a wrapper it compiles sooner, and Python cannot call it.
_PLAIN = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
plain_kernel, inner_kernel = kernel(None, **_PLAIN), kernel(None, **_PLAIN, no_cpython_wrapper=True)

# Each kind of value has weights of its own. NumPy integers, as Numba compiles a callee anew for each Python literal.
HEADER, SWITCH, OCCUPIED, CHARGE, OCTAVE, FRACTION, FIRST_TIME, DELAY, ACROSS, ALONG, _LARGE = np.arange(11)
_STIFFNESS = np.array([2, 2, 6, 4, 2, 2, 5, 4, 1, 1, 1])  # λ: how much evidence moves a weight within an event
ZERO: Any = np.int64(0)
_ADAPTIVE, _CELLS = 2, 4096  # the first contexts, which learn within an event; the weights of one context
PRIOR_SHAPE = (len(_STIFFNESS), 8, _CELLS)
ONE = 1 << 16  # the integer that stands for 1 in probabilities and weights
_MEMORY = 100 * ONE
_WINDOW = 48  # bits of the code's value that are held; they move on 16 at a time
_LAST_BUCKET = 105  # numbers are below 2^53
_REACH = 600
_LOGISTIC = np.array([ONE * 65**k // (65**k + 64**k) for k in range(_REACH + 1)], np.int32)
_LOGISTIC = np.concatenate([ONE - _LOGISTIC[:0:-1], _LOGISTIC])

Record = Any  # one element of a structured array, which kernels pass as a pointer
Contexts = tuple[Any, ...]


def record_type(fields: str) -> np.dtype[np.void]:
    """A record of 64-bit integers with these names."""
    return np.dtype([(name, np.int64) for name in fields.split()])


_STATE = record_type("low range at start end reading record rate bits priors learned")


class Coder:
    """Keeps alive the arrays whose addresses are in `state`: passing them to each kernel would double its time.

    With a `fitting_rate`, writing also moves `priors` towards what is written.
    """

    def __init__(self, bits: Bits, priors: NDArray[np.int32], reading: bool, fitting_rate: float = 0.0) -> None:
        if priors.shape != PRIOR_SHAPE:
            raise ValueError(f"the model's weights have the shape {priors.shape}, expected {PRIOR_SHAPE}")
        self.state, self.reading, self.room = np.zeros(1, _STATE), reading, len(bits)
        self._arrays: dict[str, NDArray[Any]] = {
            "bits": np.ascontiguousarray(bits, np.uint8),
            "priors": np.ascontiguousarray(priors, np.int32),
            "learned": np.zeros((len(priors) * _ADAPTIVE * _CELLS, 3), np.int32),  # weight, evidence, record
        }
        for name, array in self._arrays.items():
            self.state[name] = array.ctypes.data
        self.state["reading"], self.state["rate"] = reading, round(fitting_rate * ONE)


def _cast_address(_: Any, address: Any, element: Any) -> Any:
    result = types.CPointer(element.instance_type)
    return result(address, element), lambda target, code, _, args: code.inttoptr(args[0], target.get_value_type(result))


_pointer: Any = intrinsic(_cast_address)  # (address, type of the elements)


@inner_kernel
def bucket(value: int) -> Any:
    """Half octaves: 0, 1, 2, 3, 4-5, 6-7, 8-11, ... are buckets 0, 1, 2, 3, 4, 5, 6, ... Below 0 counts as 0."""
    return max((np.float64(value).view(np.int64) >> 51) - 2046, min(max(value, 0), 1))


@inner_kernel
def pair(first: int, second: int) -> Contexts:
    """Eight contexts, for a value that needs only two."""
    return first, second, ZERO, ZERO, ZERO, ZERO, ZERO, ZERO


@inner_kernel
def _move_on(coder: Record, count: int) -> None:
    """Shift `count` bits out of the window, or into it. A reader's `low` is from the range's start to the value."""
    bits, low = _pointer(coder.bits, np.uint8), coder.low
    if coder.reading:
        for at in range(coder.at + _WINDOW, coder.at + _WINDOW + count):
            low = 2 * low + (bits[at] & 1 if at < coder.end else 0)
    else:
        at = min(coder.at, coder.end) if low >> _WINDOW else coder.start
        while at > coder.start:  # a carry
            at -= 1
            bits[at] ^= 1
            if bits[at]:
                break
        for place in range(min(count, coder.end - coder.at)):
            bits[coder.at + place] = low >> (_WINDOW - 1 - place) & 1
        low = low << count & ((1 << _WINDOW) - 1)
    coder.low, coder.range, coder.at = low, coder.range << count, coder.at + count


@inner_kernel
def begin_record(coder: Record, start: int, end: int) -> None:
    """Start afresh at bit `start`, forgetting what was learned. No bit from `end` on is touched."""
    coder.low, coder.at, coder.start, coder.end = 0, start - _WINDOW, start, end
    coder.record += 1
    if coder.reading:
        _move_on(coder, np.int64(_WINDOW))
    coder.range, coder.at = 1 << _WINDOW, start


@inner_kernel
def end_record(coder: Record) -> Any:
    """Write the fewest bits that, with zeros implied after them, are sure to lie in the range. Returns the end."""
    spare = bucket(coder.range) >> 1
    coder.low += -coder.low & ((1 << spare) - 1)
    _move_on(coder, _WINDOW - spare)
    return coder.at


@inner_kernel
def code_uniform(coder: Record, value: int, count: int) -> Any:
    """One of `count` equally likely values, for a count of at most 2^24."""
    size = coder.range // count
    if coder.reading:
        value = min(max(coder.low // size, 0), count - 1)
    coder.low, coder.range = coder.low + (-value if coder.reading else value) * size, size
    while coder.range < 1 << (_WINDOW - 16):
        _move_on(coder, np.int64(16))
    return value


@inner_kernel
def code_raw(coder: Record, value: int, width: int) -> Any:
    """The lowest `width` bits as they are."""
    result = 0
    while width > 0:
        count, width = 1 << min(width, 16), max(width - 16, 0)
        result |= code_uniform(coder, (value >> width) & (count - 1), count) << width
    return result


@inner_kernel
def code_flags(coder: Record, kind: int, contexts: Contexts, scale: int, node: int, value: int, count: int) -> Any:
    """The `count` bits of `value`, highest first: a path down a binary tree, whose root has the number `node`.

    P(1) = logistic(Σ prior[c] + Σ learned[c]), over the cells c = context × scale + node of the eight contexts.
    The learned weights then take a Newton step: w += (bit − P) / (λ + Σ P(1 − P)), summed over this record so far.
    """
    priors, learned = _pointer(coder.priors, np.int32), _pointer(coder.learned, np.int32)
    path = 1
    for shift in range(count - 1, -1, -1):
        logit, place = ZERO, node + path - 1
        for slot in range(8):
            logit += priors[(kind * 8 + slot) * _CELLS + ((contexts[slot] * scale + place) & (_CELLS - 1))]
        rows = (
            3 * (kind * _ADAPTIVE * _CELLS + ((contexts[0] * scale + place) & (_CELLS - 1))),
            3 * ((kind * _ADAPTIVE + 1) * _CELLS + ((contexts[1] * scale + place) & (_CELLS - 1))),
        )
        for slot in range(_ADAPTIVE):
            row = rows[slot]
            current = learned[row + 2] == coder.record
            learned[row], learned[row + 1] = current * learned[row], current * learned[row + 1]
            learned[row + 2] = coder.record
            logit += learned[row]
        chance = np.int64(_LOGISTIC[min(max(logit >> 10, -_REACH), _REACH) + _REACH])
        split = (coder.range >> 16) * (ONE - chance)
        bit: Any = np.int64(coder.low >= split) if coder.reading else value >> shift & 1
        coder.low += (-split if coder.reading else split) * bit
        coder.range = split + bit * (coder.range - 2 * split)
        if coder.range < 1 << (_WINDOW - 16):
            _move_on(coder, np.int64(16))
        error, path = bit * ONE - chance, 2 * path + bit
        for slot in range(_ADAPTIVE):
            row = rows[slot]
            evidence = learned[row + 1] = min(learned[row + 1] + (chance * (ONE - chance) >> 16), _MEMORY)
            learned[row] += error * np.int64(np.uint64(ONE << 12) // np.uint64(evidence + _STIFFNESS[kind] * ONE)) >> 12
        for slot in range(8 if coder.rate else 0):
            cell = (kind * 8 + slot) * _CELLS + ((contexts[slot] * scale + place) & (_CELLS - 1))
            priors[cell] += (error * coder.rate + ONE // 2) >> 16
    return path - (1 << count)


@inner_kernel
def code_number(coder: Record, kind: int, contexts: Contexts, value: int) -> Any:
    """Flags for zero, for the sign and for five bits of the bucket, then the place in the bucket as it is.

    Contexts are below 64. The 32nd bucket stands for all larger ones, and seven more flags say which.
    """
    scale, one, wanted = np.int64(64), np.int64(1), bucket(abs(value))
    if not code_flags(coder, kind, contexts, scale, ZERO, min(wanted, 1), one):
        return 0
    negative = value >> 63 & 1
    found = code_flags(coder, kind, contexts, scale, one, 32 * negative + min(wanted, 32) - 1, np.int64(6))
    negative, found = found >> 5, (found & 31) + 1
    if found == 32:
        found += code_flags(coder, _LARGE, pair(kind, ZERO), 2 * scale, one, wanted - 32, np.int64(7))
    size = min(found, _LAST_BUCKET)
    if size > 3:
        width = (size >> 1) - 1
        size = (2 + (size & 1)) << width | code_raw(coder, abs(value), width)
    return -size if negative else size
