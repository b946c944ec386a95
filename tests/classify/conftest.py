import pytest

from qstream.events.simulator import Simulator
from tests.events.simulator.sampling import simulate


@pytest.fixture(scope="session")
def paper_events():
    return simulate(Simulator(11, selection="paper"), 6000, merge=True)
