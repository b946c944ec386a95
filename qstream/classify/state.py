"""What a classifier has learnt and counted, as the bytes that a run's journal keeps.

Every commit stores a state, so it is made of plain copies: a checksum, one line of JSON, the arrays that this line
lists, and the state of a user's own model.
"""

import json
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qstream.classify.arrays import Arrays, layout_of
from qstream.classify.scoring import Scoreboard
from qstream.errors import InputError
from qstream.snapshot import Scores

FORMAT_VERSION = 3
_MAGIC = b"qstream classifier\n"

Parts = Mapping[str, Arrays]


def save(parts: Parts, notes: Mapping[str, Any], own: bytes = b"") -> bytes:
    """The parts' arrays, `notes` of plain JSON, and the state of a user's own model."""
    arrays = _flat(parts)
    listed = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, "arrays": listed, "notes": notes})
    body = b"".join([header.encode(), b"\n", *(array.tobytes() for array in arrays.values()), own])
    return _MAGIC + _checksum(body) + body


def restore(state: bytes, parts: Parts, shipped: str | None = None) -> tuple[dict[str, Any], bytes]:
    """Fill the parts' arrays in place, or change nothing.

    Args:
        state: What `save` gave, in this format or an earlier one.
        parts: The arrays to fill.
        shipped: The digest of the shipped model, if that is the one that goes on.

    Returns:
        The notes, and the state of the user's own model.
    """
    targets = _flat(parts)
    try:
        if state.startswith(_MAGIC):
            arrays, notes, own = _read(state.removeprefix(_MAGIC))
        else:
            from qstream.legacy.classifier import earlier_state

            arrays, notes, own = earlier_state(state, targets)
        if not layout_of(targets).items() <= layout_of(arrays).items():
            raise ValueError("its arrays are not those of this classifier")
    except (ValueError, KeyError) as error:
        raise InputError(
            f"cannot restore the classifier's saved state: {error}. "
            "Resume with the version of qstream that saved it, or start a new run"
        ) from error
    if shipped and notes.get("model", shipped) != shipped:
        raise InputError(
            f"this run began with the shipped model {notes['model']}, and this qstream ships the model {shipped}. "
            "One run cannot hold the scores of both. Resume with the version of qstream that the run's settings.json "
            "names, or choose another --out"
        )
    for name, target in targets.items():
        target[...] = arrays[name]
    return notes, own


def merged_scores(states: Iterable[bytes]) -> Scores:
    """The scores of several runs together.

    Args:
        states: Each run's last classifier state, in the order of the input.

    Returns:
        The figures over all of their labelled events, and over the last of those.
    """
    return _merged(states).scores()


def merged_state(states: Iterable[bytes]) -> bytes:
    """A state that counts all that these `states` have counted, and has learnt nothing. `merged_scores` takes it."""
    return save({"board": _merged(states).arrays}, {})


def _merged(states: Iterable[bytes]) -> Scoreboard:
    merged = Scoreboard()
    for state in states:
        board = Scoreboard()
        restore(state, {"board": board.arrays})
        merged.add(board)
    return merged


def _read(data: bytes) -> tuple[Arrays, dict[str, Any], bytes]:
    if data[:4] != _checksum(data[4:]):
        raise ValueError("it is damaged")
    line, _, body = data[4:].partition(b"\n")
    header, arrays, start = json.loads(line), {}, 0
    if header["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"its format version is {header['format_version']}, and this qstream reads 1 to {FORMAT_VERSION}"
        )
    for name, (kind, shape) in header["arrays"].items():
        arrays[name] = np.frombuffer(body, kind, math.prod(shape), start).reshape(shape)
        start += arrays[name].nbytes
    return arrays, header["notes"], body[start:]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)


def _flat(parts: Parts) -> Arrays:
    return {f"{part}_{name}": array for part, arrays in parts.items() for name, array in arrays.items()}
