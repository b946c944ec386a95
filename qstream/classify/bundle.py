"""Finding the files that a user's model is made of, so that they can be sent to workers that lack them."""

import ast
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path

LARGEST_DATA_FILE = 64 * 2**20  # A larger one is sent only if the model lists it in its `files`.


def own_modules(top: str, folders: list[Path]) -> dict[str, Path]:
    """The source files of a top-level module and of all that it imports from `folders`, by the modules' names."""
    found: dict[str, Path] = {}
    waiting, seen = [top], {top, "qstream", *sys.stdlib_module_names}
    while waiting:
        for name, path in _sources_of(waiting.pop(), folders):
            found[name] = path
            for node in _nodes(path):
                imported = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    imported = [node.module]
                new = {module.partition(".")[0] for module in imported} - seen
                waiting += sorted(new)
                seen |= new
    return found


def data_files(sources: Iterable[Path], working_folder: Path) -> set[Path]:
    """The files that these sources name by a relative path, from their own folder or from the working folder.

    A path may be put together from pieces, as in `HERE / "weights" / "net.onnx"` or `.with_suffix(".onnx")`.
    """
    found: set[Path] = set()
    for source in sources:
        texts = {node.value for node in _nodes(source) if isinstance(node, ast.Constant) and _is_relative(node.value)}
        names = {str(text) for text in texts} | {f"{source.stem}{text!s}" for text in texts}
        folders = {source.parent, working_folder}
        for _ in range(3):
            paths = {plain_path(folder / name) for folder in folders for name in names}
            found |= {path for path in filter(os.path.isfile, paths) if path.stat().st_size <= LARGEST_DATA_FILE}
            folders = set(filter(os.path.isdir, paths))
    return found


def import_folder(top: str, folders: list[Path]) -> Path | None:
    """The folder that a top-level module is imported from, unless it is an installed library."""
    spec = PathFinder.find_spec(top, [*map(str, folders), *sys.path])
    places = [] if spec is None else list(spec.submodule_search_locations or [spec.origin or ""])
    if not places:
        return None
    folder = plain_path(places[0]).parent
    installed = folder.name in ("site-packages", "dist-packages") or folder.is_relative_to(sysconfig.get_path("stdlib"))
    return None if installed else folder


def plain_path(path: str | os.PathLike[str]) -> Path:
    """The absolute path without "..". A link keeps its own name, since the model opens it by that."""
    return Path(os.path.normpath(Path(path).absolute()))


def _sources_of(top: str, folders: list[Path]) -> Iterator[tuple[str, Path]]:
    folder = import_folder(top, folders)
    if folder is not None and folder in folders:
        single = folder / f"{top}.py"
        is_single = single.is_file() and not (folder / top / "__init__.py").is_file()
        for path in [single] if is_single else sorted((folder / top).rglob("*.py")):
            yield ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"), path


def _nodes(source: Path) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(source.read_bytes()))
    except (SyntaxError, ValueError, OSError):  # Importing it will tell the user, if it is needed at all.
        return []


def _is_relative(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text) < 200 and text.isprintable() and not Path(text).is_absolute()
