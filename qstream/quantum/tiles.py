"""A tiled and compiled chip as plain data, and its place in the cache. Reading it needs no Qiskit, Stim or SciPy."""

import base64
import hashlib
import importlib
import json
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qstream.cache import CacheFile
from qstream.codec.sizes import QUBITS, span_frames
from qstream.quantum.clifford_runner import CliffordProgram
from qstream.quantum.layout import Patch

Noise = Literal["all", "no-idle", "none"]  # what a simulation includes
_LIBRARIES = ("numpy", "qiskit", "qiskit-ibm-runtime", "rustworkx", "scipy", "stim")


@dataclass(frozen=True, eq=False)
class Tile:
    """What compiling has shown of one patch."""

    program: CliffordProgram
    faults: NDArray[np.float64]  # the chance of each pattern of wrong bits
    seconds: float  # the duration of its circuit
    gates: dict[str, int]  # the number of gates in its circuit, by the kinds that IBM limits
    instructions: int  # the number of instructions on its busiest qubit, as IBM counts them


@dataclass(frozen=True)
class Tiles:
    by_patch: dict[Patch, Tile]  # the best patch first
    vote_shots: int  # how many shots a state needs in the first round of a vote

    def to_bytes(self) -> bytes:
        tiles = [[patch.qubits, patch.parents, vars(tile)] for patch, tile in self.by_patch.items()]
        return json.dumps([tiles, self.vote_shots], default=_plain).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tiles":
        tiles, vote_shots = json.loads(data, object_hook=_restored)
        return cls({Patch(tuple(qubits), tuple(parents)): Tile(**tile) for qubits, parents, tile in tiles}, vote_shots)


def cached(name: str, facts: Any, build: Callable[[], bytes]) -> bytes:
    """The cached result of `build`, which may depend only on `name`, `facts`, this package's code and its libraries."""

    def build_with_qiskit() -> bytes:
        load_qiskit()
        return build()

    return CacheFile("chips", name, repr((name, facts, _code())).encode()).read_or_build(build_with_qiskit)


def load_qiskit() -> None:
    """Import Qiskit on a thread that never ends. Its allocator crashes once the thread that loaded it has ended."""
    if "qiskit" in sys.modules or threading.current_thread() is threading.main_thread():
        return
    loaded = threading.Event()

    def load_and_stay() -> None:
        with suppress(Exception):  # The caller's own import then raises it.
            importlib.import_module("qiskit")
        loaded.set()
        threading.Event().wait()

    threading.Thread(target=load_and_stay, name="qstream-qiskit", daemon=True).start()
    loaded.wait()


@cache
def _code() -> str:
    digest = hashlib.sha256(repr(sys.version_info[:2]).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    digest.update(repr([span_frames(qubits) for qubits in QUBITS]).encode())  # A vote's shots depend on it.
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            digest.update(f"{library} {version(library)}".encode())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, CliffordProgram):
        return {"program_arrays": vars(value)}
    return {"dtype": value.dtype.str, "shape": value.shape, "base64": base64.b64encode(value.tobytes()).decode()}


def _restored(item: dict[str, Any]) -> Any:
    if "base64" in item:
        return np.frombuffer(base64.b64decode(item["base64"]), item["dtype"]).reshape(item["shape"]).copy()
    return CliffordProgram(**item["program_arrays"]) if "program_arrays" in item else item
