"""What a probe measures."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from qstream.codec.sizes import MEASURED_QUBITS, check_qubits
from qstream.errors import InputError
from qstream.quantum.layout import Experiment
from qstream.settings import Settings

USUAL_HOLDS_US, USUAL_STATES, USUAL_SHOTS = (0.0, 10.0, 30.0), 100, 10
# The rows and the shots per row of the jobs that tell the price of a row from that of a shot.
_PRICE_JOBS = ((2000, 1), (100, 150))


@dataclass(frozen=True)
class Step:
    """One kind of state, of one size, held in one way. It takes one job, unless the machine's jobs are small."""

    qubits: int
    experiment: Experiment
    rows: int  # the number of states on each patch
    shots: int  # per state
    for_prices: bool = False  # Such a step shrinks to fit the budget.


@dataclass(frozen=True)
class Plan:
    """The lists that a probe goes through, and the number of `states` per patch in each step."""

    hold: tuple[float, ...]
    decoupling: tuple[str, ...]
    qubits: tuple[int, ...]
    states: int
    shots: int

    @classmethod
    def of(cls, hold: Any, decoupling: Any, qubits: Any, states: Any, shots: int | None) -> "Plan":
        """Check the user's values. Each of the first three is one value, a list, or a text such as "0,10"."""
        holds, sizes = sorted(_listed("hold", hold, float)), _listed("qubits", qubits, int)
        decouplings = _listed("decoupling", decoupling, str)
        for size in sizes:
            check_qubits(size, MEASURED_QUBITS)
        if decouplings != ["none"] and not any(holds):
            raise InputError("--decoupling fills a wait, and there is none: add one to --hold, as in --hold 0,10")
        if isinstance(states, bool) or not hasattr(states, "__index__") or not 1 <= states <= 100_000:
            raise InputError(f"--states must be a whole number from 1 to 100,000, not {states!r}")
        return cls(tuple(holds), tuple(decouplings), tuple(sizes), int(states), shots or USUAL_SHOTS)

    def steps(self, billed: bool) -> list[Step]:
        """The steps in the order in which they run. A `billed` machine also gets those that find its prices."""
        experiments = dict.fromkeys(
            Experiment(kind, hold, decoupling if hold else "none")
            for hold, decoupling, kind in product(self.hold, self.decoupling, ("ghz", "basis"))
        )
        steps = [Step(qubits, each, self.states, self.shots) for qubits in self.qubits for each in experiments]
        priced = (replace(steps[0], rows=rows, shots=shots, for_prices=True) for rows, shots in _PRICE_JOBS if billed)
        return [*steps, *priced]


def _listed(name: str, given: Any, kind: type) -> list[Any]:
    """The `given` values as a list. Each is checked as the setting with this `name` is."""
    items = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    try:
        values = [kind(item.strip()) if isinstance(item, str) else item for item in items]
    except ValueError:
        values = []
    if not values or None in values:
        example = {"hold": "0,10,30", "qubits": "4,8,16", "decoupling": "none,xy4"}[name]
        raise InputError(f"--{name} takes values with commas between them, as in {example}, not {given!r}")
    return list(dict.fromkeys(getattr(Settings.of({name: value}), name) for value in values))
