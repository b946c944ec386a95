import pytest

from qstream.cli.config import gather_settings, read_config
from qstream.cli.parser import build_parser
from qstream.errors import InputError

CLEAN = '# Größe\neffort = "best"\nrate = 2.5\nmax-qpu-seconds = 60\n\n[kafka]\nsasl.username = "zoe"\n'
VALUES = {"effort": "best", "rate": 2.5, "max_qpu_seconds": 60, "kafka": {"sasl": {"username": "zoe"}}}


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace('effort = "best"', ' Effort\t=\N{NO-BREAK SPACE}" BEST "').encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "c.toml").write_bytes(saved)
    assert read_config(tmp_path / "c.toml") == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("efort = 'best'", "did you mean effort"),
        ("workers = 'two'", "workers must be a whole number"),
        ("workers = true", "workers must be a whole number"),
        ("seed = 1\nrate = 2,5", "line 2"),
        ("seed = 1\nSeed = 2", "set twice"),
        ("kafka = 'hunter2'", "kafka must be a table of names and values$"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=f"c.toml.*{message}"):
        read_config(tmp_path / "c.toml")


def test_flags_override_the_file(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 4\neffort = 'best'\nworkers = 3\nno-dashboard = true\n[columns]\nx = 'a'")
    flags = ["run", f"--config={tmp_path / 'c.toml'}", "--seed=0", "--scheduler=tcp://127.0.0.1:1", "--column=y=b"]
    assert gather_settings(build_parser().parse_args(flags)) == {
        "seed": 0,
        "effort": "best",
        "scheduler": "tcp://127.0.0.1:1",
        "dashboard": False,
        "columns": {"x": "a", "y": "b"},
    }
