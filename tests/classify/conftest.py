import pytest

from qstream.events.simulator import Simulator


@pytest.fixture(scope="session")
def paper_events():
    return Simulator(11, selection="paper").sample(6000)
