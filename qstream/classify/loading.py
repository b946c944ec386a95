"""Loading `--classifier MODULE:NAME`: on the client, and once on each worker."""

import atexit
import hashlib
import importlib
import logging
import os
import secrets
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from qstream.classify.answers import cause_of
from qstream.classify.bundle import data_files, import_folder, own_modules, plain_path
from qstream.errors import InputError, QstreamError

_KEPT = 4  # A cluster may serve several runs, each with its own model.
_loaded: dict[str, Any] = {}
_added_paths: list[str] = []
_lock = threading.RLock()  # A model need not be safe to call from several threads.


@dataclass(frozen=True)
class ModelSource:
    """All that a process needs in order to load a user's model."""

    name: str  # MODULE:NAME, as the user wrote it.
    module: str
    folders: list[Path]  # Imports look here first. The last one is the client's working folder.
    own_modules: list[str]  # These are imported anew, since a cluster may hold an earlier version of them.
    digest: str | None = None
    files: dict[Path, bytes] = field(default_factory=dict)  # The files to send, by their paths on the client.
    key: str = field(default_factory=lambda: secrets.token_hex(8))

    @classmethod
    def open(cls, name: str, send_files: bool) -> tuple["ModelSource", Any]:
        """Load a model on the client.

        Args:
            name: "MODULE:NAME" or "FILE.py:NAME". NAME is a model, or a class or function that makes one.
            send_files: Whether the workers may lack the model's files.

        Returns:
            The source for the workers, and the client's instance of the model.
        """
        module, _, attribute = name.rpartition(":")
        folders = [Path.cwd()]
        if module.endswith(".py"):
            module, folders = Path(module).stem, [plain_path(module).parent, *folders]
        if not (module and all(module.split(".")) and all(part.isidentifier() for part in attribute.split("."))):
            raise InputError(f"--classifier is {name!r}: expected MODULE:NAME, such as my_model:Model for my_model.py")
        top = module.partition(".")[0]
        if top in sys.stdlib_module_names or top == "__main__":
            raise InputError(f"--classifier {name}: Python has a module {top} of its own, so give yours another name")
        importlib.invalidate_caches()
        if (home := import_folder(top, folders)) and home not in folders:
            folders.insert(0, home)
        modules = own_modules(top, folders)
        source = cls(name, module, folders, list(modules))
        with _lock:
            model = source._load(folders, InputError, "")
        paths = {*modules.values(), *data_files(modules.values(), Path.cwd()), *_listed_files(model, name)}
        files = {path: path.read_bytes() for path in sorted(paths) if os.access(path, os.R_OK)}
        digests = sorted(hashlib.sha256(content).digest() for content in files.values())
        digest = hashlib.sha256(b"".join([attribute.encode(), *digests])).hexdigest()[:32] if files else None
        if send_files and files and not (hasattr(model, "learn") or hasattr(model, "state")):
            listed = ", ".join(os.path.relpath(path) for path in list(files)[:8]) + ", …" * (len(files) > 8)
            logging.getLogger("qstream").info("The workers get %d file(s) of %s: %s", len(files), name, listed)
            source = replace(source, files=files)
        return replace(source, digest=digest), model

    @contextmanager
    def on_worker(self) -> Iterator[Any]:
        """This process's instance of the model, for one call.

        The model is loaded, and makes its first call, in the client's working folder or in a copy of it. So it finds
        its files by their relative paths.
        """
        with _lock:
            if self.key in _loaded:
                yield _loaded[self.key]
                return
            folders = self.folders if self._sees_files() else self._unpack()
            fix = ". Install its libraries on the workers too, and list its data files in its attribute `files`"
            with chdir(folders[-1]) if folders[-1].is_dir() else nullcontext():
                _loaded[self.key] = self._load(folders, QstreamError, f" on a worker{fix}")
                if len(_loaded) > _KEPT:
                    del _loaded[next(iter(_loaded))]
                yield _loaded[self.key]

    def _sees_files(self) -> bool:
        try:
            return all(path.read_bytes() == content for path, content in self.files.items())
        except OSError:
            return False

    def _unpack(self) -> list[Path]:
        """Copy the client's files under a temporary folder. Returns the copies of `folders`."""

        def copy_of(path: Path) -> Path:
            return root / path.relative_to(path.anchor)

        try:
            root = Path(tempfile.mkdtemp(prefix="qstream-model-"))
            atexit.register(shutil.rmtree, root, ignore_errors=True)
            for folder in {*self.folders, *(path.parent for path in self.files)}:
                copy_of(folder).mkdir(parents=True, exist_ok=True)
            for path, content in self.files.items():
                copy_of(path).write_bytes(content)
        except OSError as error:
            raise QstreamError(f"a worker cannot store the files of {self.name}: {error}. Set TMPDIR there") from error
        return list(map(copy_of, self.folders))

    def _load(self, folders: list[Path], failure: type[QstreamError], place: str) -> Any:
        attribute = self.name.rpartition(":")[2]
        try:
            with _searching_first(folders, self.own_modules):
                model: Any = reduce(getattr, attribute.split("."), importlib.import_module(self.module))
                if isinstance(model, type) or (callable(model) and not hasattr(model, "score")):
                    model = model()
        except BaseException as error:  # This includes a script that calls sys.exit as it is imported.
            if isinstance(error, ModuleNotFoundError) and f"{self.module}.".startswith(f"{error.name}."):
                place = place or f". Put the module in {folders[0]}, or install it"
            raise failure(f"loading --classifier {self.name} raised {cause_of(error)}{place}") from error
        if not callable(getattr(model, "score", None)):
            raise failure(
                f"--classifier {self.name} gives a {type(model).__name__}, which has no method score(events). "
                "Name an object that has one, or a class or a function that makes such an object without arguments"
            )
        return model


@contextmanager
def _searching_first(folders: list[Path], stale: list[str]) -> Iterator[None]:
    """Import from the `folders` first. Afterwards they come last, so later imports work and hide no library."""
    tops = {name.partition(".")[0] for name in stale}
    for name in [name for name in sys.modules if name.partition(".")[0] in tops]:
        del sys.modules[name]
    sys.path[:] = [path for path in sys.path if path not in _added_paths]
    paths = list(dict.fromkeys(map(str, folders)))
    _added_paths[:] = [path for path in paths if path not in sys.path]
    sys.path[:0] = paths
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for path in paths:
            if path in sys.path:
                sys.path.remove(path)
        sys.path += _added_paths


def _listed_files(model: Any, name: str) -> Iterator[Path]:
    """The files, and the contents of the folders, in the model's optional attribute `files`."""
    listed = getattr(model, "files", ())
    for item in listed if isinstance(listed, list | tuple | set) else [listed]:
        if isinstance(item, str | os.PathLike):
            path = plain_path(item)
            if not path.exists():
                raise InputError(f"--classifier {name} lists {item} in its `files`, and there is no such file")
            yield from filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
