"""Which searches run for an effort and a budget. The fewest wrong bits win, and then the fewest states."""

import zlib
from typing import NamedTuple

import numpy as np

from qstream.codec.search import annealing, tuning
from qstream.codec.search.greedy import Plan, place_states
from qstream.codec.search.pool import pass_messages
from qstream.codec.search.workspace import clean_workspace, most_states

Found = tuple[np.ndarray, np.ndarray]  # each state's context and value

_RESTARTS = {4: 64, 6: 16}  # small frames are cheap, and luck matters more for them
# In wrong bits. The last few take more than a state each to mend, as a state that mends one can break another.
_EXACT_STATE_COST = {4: 0.75, 6: 0.75, 8: 0.35, 10: 0.5, 12: 0.9}
_BUDGET_STATE_COST = 3.0


class Result(NamedTuple):
    wrong: int
    context: np.ndarray
    value: np.ndarray

    def rank(self) -> tuple[int, int]:
        return self.wrong, len(self.context)


class Frame(NamedTuple):
    """What is to be encoded, and the searches that can do it."""

    bits: np.ndarray
    qubits: int
    only_s0: bool = False

    def greedy(self, plan: Plan, seed: int, kept: int = 0) -> Result:
        """Search on from the first `kept` states of this thread's workspace."""
        work = clean_workspace(*self)
        count, wrong = place_states(work, len(self.bits), plan, kept, seed)
        return Result(wrong, work.context[:count].copy(), work.value[:count].copy())

    def annealed(self, schedule: np.ndarray, state_cost: float, plan: Plan, seed: int) -> Result:
        """Message passing, with the greedy search to finish what it leaves."""
        kept = pass_messages(clean_workspace(*self), len(self.bits), schedule, plan.limit, state_cost, seed)
        return self.greedy(plan, seed, kept)

    def annealed_exactly(self, schedule: np.ndarray, limit: int, seed: int) -> Result:
        plan = tuning.finishing_plan(self.qubits, len(self.bits), limit)
        return self.annealed(schedule, _EXACT_STATE_COST[self.qubits], plan, seed)


def search(
    bits: np.ndarray, qubits: int, effort: str, max_states: int | None, seed: int, attempt: int, only_s0: bool = False
) -> Found:
    """Contexts and values of states that spell the bits, or that come as near as the budget allows."""
    most, length, frame = most_states(qubits), len(bits), Frame(bits, qubits, only_s0)
    limit = most if max_states is None else min(int(max_states), most)
    if not length or not limit:
        return np.zeros(0, np.int32), np.zeros(0, np.int32)
    restarts = _RESTARTS.get(qubits, 1) if effort == "best" else 1
    rounds = annealing.planned_rounds(qubits, length) if effort == "best" else 0
    seeds = [zlib.crc32(f"{seed} {attempt} {restart}".encode()) for restart in range(restarts)]

    plan = tuning.exact_plan(qubits, length, effort, limit, attempt)
    results = [frame.greedy(plan, start) for start in seeds]
    if rounds:
        to_beat = min(most if one.wrong else len(one.context) for one in results)
        aim = annealing.aimed_states(length, to_beat, only_s0)
        if aim < 1.05 * limit:
            schedule = annealing.schedule(length, min(aim, limit), annealing.exact_annealing(qubits, length), rounds)
            results.append(frame.annealed_exactly(schedule, min(limit, to_beat), seeds[0]))

    if max_states is not None and all(one.wrong for one in results):
        plan = tuning.budget_plan(qubits, length, effort, limit)
        results += [frame.greedy(plan, start) for start in seeds]
        if rounds:
            schedule = annealing.schedule(length, limit, annealing.BUDGET, min(rounds, annealing.BUDGET_ROUNDS))
            results.append(frame.annealed(schedule, _BUDGET_STATE_COST, plan, seeds[0]))
    best = min(results, key=Result.rank)
    return best.context, best.value
