"""The manual's commands and code run as they are written, its links lead somewhere, and its reference is current."""

import contextlib
import doctest
import inspect
import os
import re
import runpy
import sys
from pathlib import Path

import pytest

import qstream
from tests.harness import Process

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def blocks_of(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ("how-to" in page.parts or page.stem == "tutorial") and blocks_of(page)],
    ids=lambda page: page.stem,
)
def test_a_page_can_be_followed_in_an_empty_folder(page, tmp_path):
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for name in ("examples", "deploy"):
        (tmp_path / name).symlink_to(ROOT / name)
    names = {}
    with contextlib.chdir(tmp_path):
        for kind, block in blocks_of(page):
            if kind == "python":
                exec(compile(block, str(page), "exec"), names)
            else:
                with Process("bash", "-euo", "pipefail", "-c", block, env=env) as shell:
                    assert "Traceback" not in shell.wait(0).err


def test_the_examples_in_the_docstrings(tmp_path, monkeypatch):
    """They share a folder, in which `simulate` writes events.parquet and `replay` writes run1."""
    monkeypatch.chdir(tmp_path)
    first = [qstream.simulate, qstream.replay]
    public = [getattr(qstream, name) for name in qstream.__all__]
    runner, parser = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), doctest.DocTestParser()
    for call in dict.fromkeys([*first, *filter(inspect.isfunction, public)]):
        example = parser.get_doctest(call.__doc__, {"qstream": qstream}, call.__name__, None, 0)
        assert not runner.run(example).failed, call.__name__
    assert runner.tries > len(public) / 2


def test_the_generated_reference_is_current():
    for name, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert (ROOT / "docs/reference" / name).read_text() == text, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(
        r"]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", each).lower().replace(" ", "-") for each in headings], target
