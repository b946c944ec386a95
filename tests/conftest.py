import os
from pathlib import Path

import pytest
from hypothesis import settings

from qstream.cache import cache_folder

pytest.register_assert_rewrite("tests.harness")

# Some tests give their processes another home, and those should not compile everything again.
os.environ["QSTREAM_CACHE"] = str(cache_folder())

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and the yardstick."""
    folder = Path(os.environ.get("QSTREAM_SHARED", Path(__file__).parents[2] / "shared")).resolve()
    if not (folder / "data").is_dir():
        pytest.skip(f"no public data in {folder}: set QSTREAM_SHARED")
    return folder


@pytest.fixture(scope="session")
def scheduler(tmp_path_factory):
    """The address of a running cluster, for tests that need not pay for starting their own."""
    from tests.harness import OutsideCluster

    with OutsideCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.address


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a timestamp, as gzip's do, and the test workers must agree on every id."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI: {report.longrepr}"
    return report
