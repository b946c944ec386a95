"""From the paths and globs that a user gives to the files that are read."""

import glob
import os
from pathlib import Path

from qstream.errors import InputError
from qstream.formats.arrow.graphnet import without_side_tables
from qstream.formats.columns import listed
from qstream.formats.folders.names import natural_order
from qstream.formats.folders.search import is_archive, search, warn_of_omissions
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import printable


def find_files(given: list[str], options: ReadOptions) -> list[Path]:
    """The event files that the `given` files, folders and globs stand for under these `options`, in their order."""
    matches = [match for path in given for match in _matches(path)]
    searches = {match: search(match, options) for match in matches if match.is_dir()}
    found = [
        Path(os.path.abspath(file))  # noqa: PTH100, as a link should keep its own name
        for match in matches
        for file in (searches[match].files if match in searches else [match])
    ]
    archives = [archive for result in searches.values() for archive in result.archives]
    archives += filter(
        is_archive, {folder for file in matches if not file.is_dir() for folder in file.absolute().parents[:2]}
    )
    archives = sorted({archive.resolve() for archive in archives})
    found = [file for file in found if not archives or set(archives).isdisjoint(file.resolve().parents)]
    names = listed(archive.name for archive in archives)
    Concerns(options.notices, given[0] if given else "").warn(Concern.ARCHIVES, len(archives), names)
    files = without_side_tables(list({os.path.realpath(file): file for file in found}.values()), options)
    for folder, result in searches.items():
        warn_of_omissions(folder, result, files, options)
    if not files:
        raise InputError(
            f"no event files in {', '.join(given) or 'an empty list of paths'}. Name a run's folder itself"
            + "".join(f". {sentence}" for sentence in options.notices.sentences())
        )
    return files


def _matches(path: str) -> list[Path]:
    expanded = os.path.expanduser(path)  # noqa: PTH111
    if os.path.exists(expanded):  # noqa: PTH110, which takes "" for "."
        return [Path(expanded)]
    if matches := glob.glob(expanded, recursive=True):  # noqa: PTH207, as the pattern may be absolute
        return sorted(map(Path, matches), key=natural_order)
    if path == "-" or "://" in path:
        raise InputError("only files and folders can be replayed: use `qstream run` for standard input and Kafka")
    raise InputError(printable(f"{path}: no such file or folder"))
