import pytest

from qstream.dashboard.server import Dashboard
from tests.dashboard.snapshots import starting


class Served:
    """A dashboard on a free port. Assign to `snapshot` to move its run on."""

    def __init__(self):
        self.snapshot = starting()
        self.start(port=0)

    def start(self, port, host="127.0.0.1"):
        self.dashboard = Dashboard(lambda: dict(self.snapshot), host, port)
        self.url = self.dashboard.start()
        self.port = int(self.url.rstrip("/").rpartition(":")[2])


@pytest.fixture
def served():
    server = Served()
    yield server
    server.dashboard.stop()
