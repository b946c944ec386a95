"""The method of Lazar et al., for comparison: two genetic searches, one after the other.

The first picks a representation: a sign for every observable that spells the bits and lies close, in Hamming
distance, to some state of each context. Those closest states are the palette. The second picks from the palette.
The paper gives the crossover rate; the other settings were chosen here, to suit the method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qstream.codec.search.states import Votes, best_state
from qstream.codec.search.sweep import sweep
from qstream.codec.search.tuning import usual_states
from qstream.codec.search.workspace import Workspace, clean_workspace
from qstream.errors import InputError
from qstream.jit import kernel
from qstream.lanes import Lanes, emitted

CROSSOVER = 0.95
POPULATION = 8
MUTATIONS = 1.0  # expected flips in a child: the rate is this over the genome's length
GENERATIONS = {"fast": (250, 25_000), "balanced": (1000, 100_000), "best": (1000, 400_000)}  # first and second search
STATE_PENALTY = 1.75  # in wrong observables; it gives about the paper's number of states
_UNIT = 8  # a sign's size in the field, and the sweep's step: so the sweep rounds nothing


@kernel
def _breed(
    parents: np.ndarray,
    cost: np.ndarray,
    children: np.ndarray,
    origin: np.ndarray,
    mutations: float,
    rng: np.random.Generator,
) -> None:
    """The best parent survives. The other children come from roulette selection, one-point crossover and mutation."""
    size, length = parents.shape
    wheel = np.cumsum(cost.max() - cost + 1e-9)
    for child in range(size):
        first = second = np.argmin(cost)
        if child:
            first, second = np.sum(wheel < rng.random() * wheel[-1]), np.sum(wheel < rng.random() * wheel[-1])
        cut = np.uint64(rng.random() * length if rng.random() < CROSSOVER else length)
        genes, head, tail = children[child], parents[first], parents[second]
        for gene in range(cut):
            genes[gene] = head[gene]
        for gene in range(cut, np.uint64(length)):
            genes[gene] = tail[gene]
        origin[child] = first
        for _ in range(rng.poisson(mutations) if child else 0):
            genes[int(rng.random() * length)] ^= 1


def _evolve(
    population: np.ndarray,
    judge: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    generations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The fittest genome at the end. `judge(children, parents, origin)` gives costs; the first parents are all zero."""
    spare, origin = np.zeros_like(population), np.arange(len(population))
    cost = judge(population, spare, origin)
    for _ in range(generations):
        _breed(population, cost, spare, origin, MUTATIONS, rng)
        population, spare = spare, population
        cost = judge(population, spare, origin)
    return population[cost.argmin()]


@kernel
def _represent(work: Workspace, genes: np.ndarray) -> None:
    """A gene gives the first sign of its pair, and the bit then gives the second."""
    for pair in range(len(genes)):
        work.field[4 * pair] = _UNIT * (1 - 2 * genes[pair])
        work.field[4 * pair + 2] = _UNIT * (1 - 2 * (genes[pair] ^ work.bits[pair]))


@kernel
def _distances(work: Workspace, population: np.ndarray) -> np.ndarray:
    """Σ over contexts of the Hamming distance to the closest state, up to a constant, and without the generators."""
    cost = np.zeros(len(population))
    for one in range(len(population)):
        _represent(work, population[one])
        agreement = 0
        for trit in range(3):
            sweep(work, trit, _UNIT)
            for lane in range(len(work.scores)):
                agreement += work.scores[lane] * (lane & 31 < 27)
        cost[one] = -agreement / (2 * _UNIT)
    return cost


@emitted
def _add_votes(work: Any, sums: Any, context: Lanes, value: Lanes, sign: Lanes) -> None:
    for observable, vote in Votes(work, context, value):
        sums.store(observable, sums.load(observable) + vote * sign)


@kernel
def _mismatches(
    work: Workspace,
    palette: np.ndarray,
    signs: np.ndarray,
    children: np.ndarray,
    parents: np.ndarray,
    origin: np.ndarray,
    sums: np.ndarray,
    parent_sums: np.ndarray,
) -> np.ndarray:
    """For each child, [observables that miss their sign, a tie counting half; states]. Sums start from a parent's."""
    found = np.zeros((2, len(children)))
    for child in range(len(children)):
        genes, inherited = children[child], parents[origin[child]]
        own, start = sums[child], parent_sums[origin[child]]
        for observable in range(len(own)):
            own[observable] = start[observable]
        for block in range(0, len(genes), 512):
            first, end, changed = np.uint64(block), np.uint64(min(block + 512, len(genes))), np.int8(0)
            for context in range(first, end):
                changed = np.int8(changed | genes[context] ^ inherited[context])
            for context in range(first, end if changed else first):
                if genes[context] != inherited[context]:
                    _add_votes(work, own, context, palette[context], genes[context] - inherited[context])
        misses = states = np.int32(0)
        for observable in range(len(signs)):
            agreement = np.int16(own[observable] * signs[observable])
            misses = np.int32(misses + (agreement < 0) + (agreement <= 0))
        for gene in range(len(genes)):
            states = np.int32(states + genes[gene])
        found[0, child], found[1, child] = misses / 2, states
    return found


@kernel
def _palette(work: Workspace) -> np.ndarray:
    values = np.empty(2 * 3 ** len(work.qubits), np.int64)
    for context in range(len(values)):
        values[context] = best_state(work, context) & 65535
    return values


def _soft_wall(states: np.ndarray, limit: int) -> np.ndarray:
    """A penalty that steepens towards a budget. At a hard wall, single mutations could not trade states."""
    width = max(2, limit / 60)
    return width * np.exp(np.minimum((states - limit) / width + 1.5, 50))


def genetic_search(
    bits: np.ndarray, qubits: int, effort: str, max_states: int | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Contexts and values of the selection."""
    if qubits > 10:
        raise InputError(f'method "paper" would take hours at {qubits} qubits. Use at most 10, or the default method.')
    if not len(bits):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    rng, work = np.random.default_rng(seed), clean_workspace(bits, qubits)
    representing, selecting = GENERATIONS[effort]

    population = rng.integers(2, size=(POPULATION, len(bits)), dtype=np.int8)
    _represent(work, _evolve(population, lambda children, *_: _distances(work, children), representing, rng))
    palette, signs = _palette(work), np.sign(work.field[: 4 * len(bits) : 2])

    limit = len(palette) if max_states is None else min(max_states, len(palette))
    sums = list(np.zeros((2, POPULATION, 3**qubits), np.int16))

    def judge(children: np.ndarray, parents: np.ndarray, origin: np.ndarray) -> np.ndarray:
        sums.reverse()
        misses, states = _mismatches(work, palette, signs, children, parents, origin, *sums)
        return misses + STATE_PENALTY * (states if max_states is None else _soft_wall(states, limit))

    population = np.zeros((POPULATION, len(palette)), np.int8)
    population[:, : min(limit, round(usual_states(len(bits))))] = 1
    context = np.flatnonzero(_evolve(rng.permuted(population, axis=1), judge, selecting, rng))[:limit]
    return context, palette[context]
