"""A starting model: its file, and the row of numbers that it makes of each event."""

import hashlib
import io
import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from qstream.classify.arrays import Arrays, dump_arrays, layout_of, load_arrays, take_version
from qstream.classify.baselines import BASELINE_COLUMNS, Rows
from qstream.classify.fingerprints import TOLERANCES, Fingerprints
from qstream.errors import InputError
from qstream.events.batch import EventBatch

FORMAT_VERSION = 3  # A change to the features changes it. Version 2 differs only in having no `trained_on`.
STARTING_MODEL = "starting_model.npz"
MOST_BYTES = 16 * 2**20

# A row has the baselines' columns, the verdict of `coverage`, the log odds, the inputs of the correction that labels
# teach, and perhaps the event's fingerprint. The second input is a constant, which is 0 only without sensors.
INPUTS = 32
VERDICT, LOG_ODDS = BASELINE_COLUMNS, BASELINE_COLUMNS + 1
CONSTANT, FINGERPRINT = LOG_ODDS + 2, LOG_ODDS + 1 + INPUTS


def _no_fingerprints() -> Fingerprints:
    return np.empty((0, len(TOLERANCES)), np.float32)


@dataclass(frozen=True, eq=False)
class Model:
    """What a model file holds."""

    arrays: Arrays  # The networks' layers, the baselines' first cuts, and the ranges of the training events.
    trained_on: Fingerprints = field(default_factory=_no_fingerprints)
    identity: str | None = None  # A digest of its file, once it has one.
    name: str = "unsaved"

    def to_bytes(self) -> bytes:
        """The content of a model file."""
        return dump_arrays({"qstream_model": np.array(FORMAT_VERSION), **self.arrays, "trained_on": self.trained_on})


def describe(arrays: Arrays, with_fingerprints: bool, events: EventBatch) -> Rows:
    """All the work that grows with an event's sensors. A row depends on its own event alone, bit for bit.

    Args:
        arrays: The arrays of a `Model`.
        with_fingerprints: Whether each row ends with the event's fingerprint.
        events: Events that are summed by sensor, of any status.

    Returns:
        A row for each event. It is all zeros where the event has no sensors.
    """
    from qstream.classify.describing import rows_of  # Only the workers load the kernels.

    rows, lit = np.zeros((len(events), FINGERPRINT + with_fingerprints * len(TOLERANCES)), np.float32), events.sizes > 0
    if lit.any():
        rows[lit] = rows_of(arrays, with_fingerprints, events if lit.all() else events.without_extra().take(lit))
    return rows


@cache
def shipped_model() -> Model:
    return _model_of(Path(__file__).with_name(STARTING_MODEL).read_bytes(), "shipped")


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file.

    Args:
        path: A file of `qstream train`. Anything else raises InputError.

    Returns:
        The model, with a digest of the file as its identity.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise ValueError("it is far larger than a model")
        return _checked(_model_of(data, Path(path).name))
    except OSError as error:
        raise InputError(
            f"cannot read the model {path}: {error.strerror}. Give --model a file of `qstream train`"
        ) from error
    except ValueError as error:
        raise InputError(f"cannot use {path} as a model: {error}. Make one with `qstream train`") from error


def is_model_file(path: Path) -> bool:
    """Whether a file may be replaced by a model.

    Args:
        path: Any path.

    Returns:
        True for a model file of any version, even if it was cut short.
    """
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            return file.read(47)[30:] == b"qstream_model.npy"  # the name of a zip file's first member
    except OSError:
        return False


def _model_of(data: bytes, name: str) -> Model:
    arrays = load_arrays(data, MOST_BYTES)
    version = take_version(arrays, "qstream_model")
    if version is None:
        raise ValueError("it is no model file of this version of qstream")
    if version not in (2, FORMAT_VERSION):
        raise ValueError(f"its format version is {version}, and this qstream reads 2 and {FORMAT_VERSION}")
    trained_on = arrays.pop("trained_on", _no_fingerprints())
    return Model(arrays, trained_on, hashlib.sha256(data).hexdigest()[:32], name)


def _checked(model: Model) -> Model:
    """Check that a `model` has the same arrays as the shipped one, with plausible numbers in them."""
    found, wanted = layout_of(model.arrays), layout_of(shipped_model().arrays)
    odd = sorted(name for name in found.keys() | wanted.keys() if found.get(name) != wanted.get(name))
    if model.trained_on.shape[1:] != TOLERANCES.shape or model.trained_on.dtype != np.float32:
        odd.append("trained_on")
    if odd:
        raise ValueError(f"its array {odd[0]!r} is missing, unknown or of the wrong shape or type")
    for name, array in model.arrays.items():
        if not (np.abs(array) < 1e3).all() or (name == "input_scaling" and array[1].min() < 1e-3):
            raise ValueError(f"its array {name!r} holds numbers that no training gives")
    return model
