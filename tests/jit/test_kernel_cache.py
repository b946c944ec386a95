"""The kernels' cache, through small packages that are written, edited and imported again as an update would be."""

import importlib
import os
import pickle
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qstream
from qstream.cache import CacheFile, cache_folder
from qstream.jit import compiler

SOURCES = {
    "__init__": "",
    "numbers": "import numpy as np\nTABLE = np.array([1, 2])\nUNUSED = 5\n",
    "vectors": "from qstream.lanes import emitted\n@emitted\ndef lift(x):\n    return x + 100\n",
    "inner": (
        "from typing import NamedTuple\nfrom qstream.jit import kernel\nfrom toy.numbers import TABLE\n"
        "class Pair(NamedTuple):\n    a: int\n    b: int\n"
        "@kernel(inline='always')\ndef scaled(x):\n    return x * TABLE[1] + 10\n"
    ),
    "outer": (
        "from qstream.jit import kernel\nfrom toy import inner\nfrom toy.vectors import lift\n"
        "@kernel\ndef answer(pair):\n    return lift(inner.scaled(pair.a))\n"
        "def ask():\n    return answer(inner.Pair(3, 4))\n"
    ),
}


@pytest.fixture
def ask(tmp_path, monkeypatch):
    """Installs the package in a new place with one edit, and returns its answer and whether that took compiling."""
    monkeypatch.setenv("QSTREAM_CACHE", str(tmp_path / "cache"))

    def ask(module="", old="", new=""):
        place = tmp_path / os.urandom(4).hex()
        (place / "toy").mkdir(parents=True)
        for name, text in SOURCES.items():
            (place / "toy" / f"{name}.py").write_text(text.replace(old, new) if name == module else text)
        monkeypatch.syspath_prepend(place)
        compiled = []
        monkeypatch.setitem(compiler.watchers, "test", compiled.append)
        try:
            outer = importlib.import_module("toy.outer")
            assert pickle.loads(pickle.dumps(outer.answer)) is outer.answer
            return outer.ask(), bool(compiled)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]

    return ask


def test_an_edit_compiles_again_exactly_when_the_kernel_depends_on_it(ask):
    assert ask() == (116, True)
    assert ask() == (116, False)
    assert ask("numbers", "UNUSED = 5", "UNUSED = 6") == (116, False)
    assert ask("inner", "@kernel", "# A comment.\n@kernel") == (116, False)
    assert ask("numbers", "[1, 2]", "[1, 5]") == (125, True)
    assert ask("inner", "+ 10", "+ 20") == (126, True)
    assert ask("vectors", "+ 100", "+ 200") == (216, True)
    assert ask("inner", "a: int\n    b: int", "b: int\n    a: int") == (118, True)


def test_a_damaged_or_unwritable_cache_costs_only_time(ask, tmp_path, monkeypatch):
    ask()
    for damage in (lambda data: data[:-9], lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:]):
        for path in (cache_folder() / "kernels").iterdir():
            path.write_bytes(damage(path.read_bytes()))
        assert ask() == (116, True)
    assert ask() == (116, False)
    (tmp_path / "file").touch()
    monkeypatch.setenv("QSTREAM_CACHE", str(tmp_path / "file"))
    assert ask() == (116, True)


def test_of_several_processes_only_one_builds_a_file(tmp_path):
    script = (
        "import time; from qstream.cache import CacheFile\n"
        "print(CacheFile('kind', 'name', b'key').read_or_build(lambda: print('built') or time.sleep(0.5) or b'data'))"
    )
    environment = os.environ | {"QSTREAM_CACHE": str(tmp_path)}
    started = [subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE) for _ in "abc"]
    assert sorted(b"".join(process.communicate()[0] for process in started).split()) == [b"b'data'"] * 3 + [b"built"]


def test_only_files_of_the_cache_that_went_unread_for_weeks_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setenv("QSTREAM_CACHE", str(tmp_path / "before"))
    for name, days in (("read", 40), ("unread", 40), ("young", 20), ("foreign", 40)):
        file = CacheFile("kind", name, b"")
        file.write(b"data")
        os.utime(file.path, (time.time() - days * 86_400,) * 2)
    file.path.rename(file.path.with_name("foreign.txt"))
    monkeypatch.setenv("QSTREAM_CACHE", str((tmp_path / "before").rename(tmp_path / "after")))
    assert CacheFile("kind", "read", b"").read() == b"data"
    CacheFile("kind", "new", b"").write(b"")
    kept = {path.name.partition("-")[0] for path in (tmp_path / "after/kind").iterdir()}
    assert kept == {"read", "young", "foreign.txt", "new"}


def test_no_kernel_is_compiled_in_a_way_that_the_digest_cannot_follow():
    sources = {path: path.read_text() for path in Path(qstream.__file__).parent.rglob("*.py")}
    assert [path for path, text in sources.items() if re.search(r"@(numba\.\w*jit|njit|overload\w*\()", text)] == []
