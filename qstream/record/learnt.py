"""What has been learnt about a chip's patches. A resumed run goes on from it, and `--start-from` starts from it."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.atomic import write_whole, writing_to
from qstream.errors import InputError
from qstream.quantum.backend import Backend
from qstream.quantum.layout import Experiment, Patch
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Readout
from qstream.storage.damage import Damaged, cause_of
from qstream.storage.files import LEARNT
from qstream.storage.spool import from_bytes, to_bytes

_VERSION = 1


@dataclass(frozen=True)
class Learnt:
    """Named arrays with a row per patch, for states of one size that are held in one way."""

    chip: str
    simulated: bool | None
    experiment: Experiment
    patches: tuple[Patch, ...]
    arrays: dict[str, NDArray[Any]]

    @classmethod
    def of(cls, backend: Backend, arrays: dict[str, NDArray[Any]]) -> "Learnt":
        """Wrap these `arrays`, which have a row for each patch of this `backend`."""
        device = backend.device
        return cls(device.name, backend.simulated, device.experiment, tuple(device.patches), arrays)

    def to_bytes(self) -> bytes:
        """A NumPy archive, with the rest as JSON."""
        facts = {"version": _VERSION, "chip": self.chip, "simulated": self.simulated}
        patches = [asdict(patch) for patch in self.patches]
        return to_bytes(facts | {"experiment": asdict(self.experiment), "patches": patches}, dict(self.arrays))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Learnt":
        """The inverse of `to_bytes`."""
        facts, arrays = from_bytes(data)
        if facts["version"] != _VERSION:
            raise ValueError(f"it has version {facts['version']}, and this qstream reads version {_VERSION}")
        patches = tuple(Patch(tuple(patch["qubits"]), tuple(patch["parents"])) for patch in facts["patches"])
        return cls(facts["chip"], facts["simulated"], Experiment(**facts["experiment"]), patches, arrays)


def known_to(backend: Backend, readout: Readout) -> Learnt:
    """All that a `backend` and its `readout` know now."""
    assert isinstance(backend, TiledBackend)
    return Learnt.of(backend, readout.learnt() | backend.health.learnt())


def save_learnt(folder: Path, learnt: Sequence[Learnt]) -> None:
    """Replace what the run or probe in this `folder` has `learnt`."""
    items: dict[str, Any] = {str(place): np.frombuffer(each.to_bytes(), np.uint8) for place, each in enumerate(learnt)}
    with writing_to(folder):
        write_whole(folder / LEARNT, to_bytes({}, items))


def load_learnt(folder: Path) -> list[Learnt]:
    """What `save_learnt` has written into this `folder`, if anything."""
    try:
        return [Learnt.from_bytes(data.tobytes()) for data in from_bytes((folder / LEARNT).read_bytes())[1].values()]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, LookupError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
        raise Damaged(folder, LEARNT, cause_of(error), "Delete it, and the error rates are learnt anew") from error


def recall(learnt: Sequence[Learnt], backend: Backend, readout: Readout) -> int:
    """Give a `backend` and its `readout` whatever of `learnt` suits them. Returns the number of patches that did."""
    assert isinstance(backend, TiledBackend)
    now = known_to(backend, readout)
    for earlier in learnt:
        shared = [
            (new, earlier.patches.index(patch)) for new, patch in enumerate(now.patches) if patch in earlier.patches
        ]
        if not (shared and earlier.experiment == now.experiment and is_same_chip(earlier.chip, now.chip)):
            continue
        (new, old), arrays = np.array(shared).T, {name: values.copy() for name, values in now.arrays.items()}
        for name in (arrays.keys() & earlier.arrays.keys()) - {"calibrated"}:  # Today's calibration is the better one.
            arrays[name][new] = earlier.arrays[name][old]
        if arrays["retired"].all():
            arrays["retired"][:] = False
        backend.health.recall(arrays)
        readout.recall(arrays)
        readout.follow(backend.tariff)
        return len(shared)
    return 0


def is_same_chip(one: str, other: str) -> bool:
    """Whether two names mean one chip. A snapshot such as fake_fez stands for ibm_fez."""
    return re.sub("^fake_", "ibm_", one) == re.sub("^fake_", "ibm_", other)


def start_from(folder: Path, backend: Backend, readout: Readout) -> str | None:
    """Apply the error rates of `--start-from` with this `folder`. Returns a warning if it has none that suit."""
    learnt, device = load_learnt(folder), backend.device
    if not (folder / LEARNT).exists():
        raise InputError(f"--start-from {folder}: it has no {LEARNT}. Name the --out of a probe or of a run")
    if learnt and not is_same_chip(learnt[0].chip, device.name):
        raise InputError(
            f"--start-from {folder} has measured {learnt[0].chip}, not {device.name}: probe this chip first"
        )
    if learnt and learnt[0].simulated and not backend.simulated:
        raise InputError(f"--start-from {folder} is simulated, so it tells nothing of {backend.name}: probe that first")
    if recall(learnt, backend, readout):
        return None
    return (
        f"--start-from {folder} has measured none of these patches with this --qubits, --hold and --decoupling, "
        "so the error rates start from the calibration"
    )
