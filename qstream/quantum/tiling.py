"""Cover a chip with disjoint, low-error trees of qubits.

Packing trees into a graph is hard, but into a forest it is a short dynamic programme. So draw several spanning forests
that favour good gates, pack each exactly, and keep the best.
"""

import math
import random
from statistics import median

import rustworkx

from qstream.quantum.layout import Patch
from qstream.quantum.model import DEAD_ERROR, ChipModel

FORESTS = 48
PULSES_PER_QUBIT = 7  # sx gates in the transpiled template, roughly
# A patch may cost this many times a typical one. All share one shot count, so a far worse patch is a burden.
WORTH_IN_TYPICAL_COSTS = 2.0
LEAST_WORTH_PER_QUBIT = 0.045

Edge = tuple[int, int]
Forest = dict[int, list[int]]


def choose_patches(model: ChipModel, size: int, hold_s: float = 0.0) -> list[Patch]:
    """Disjoint patches of `size` qubits, best first; none if the working qubits hold no such tree.

    If states are held for `hold_s` seconds, qubits that decay fast count as worse.
    """
    qubit_costs, edge_costs = _costs(model, hold_s)
    if not edge_costs:
        return []
    typical = size * median(qubit_costs.values()) + (size - 1) * median(edge_costs.values())
    worth = max(WORTH_IN_TYPICAL_COSTS * typical, LEAST_WORTH_PER_QUBIT * size)

    def cost(tree: list[Edge]) -> float:
        qubits = {qubit for edge in tree for qubit in edge}
        return sum(qubit_costs[qubit] for qubit in qubits) + sum(edge_costs[edge] for edge in tree)

    chance = random.Random(0)  # the same calibration always gives the same patches
    forests = [_spanning_forest(len(model.qubits), edge_costs, chance) for _ in range(FORESTS)]
    for lenience in (1, 2, 4):
        packings = (_pack(forest, size, lenience * worth, qubit_costs, edge_costs) for forest in forests)
        _, edges = max(packings)
        if edges:
            return [root_tree(tree) for tree in sorted(_split_trees(edges), key=cost)]
    return []


def root_tree(edges: list[Edge]) -> Patch:
    """Root and order a tree of the chip's qubits so that GHZ spreads over it in the fewest layers."""
    tree = _neighbours(edges)

    def spread(qubit: int, parent: int) -> tuple[int, list[tuple[int, int, int]]]:
        """The layers that the branch needs, and its gates as (layer, parent, child). The slowest child goes first."""
        branches = sorted(((*spread(child, qubit), child) for child in tree[qubit] if child != parent), reverse=True)
        gates = []
        for turn, (_, inner, child) in enumerate(branches, start=1):
            gates += [(turn, qubit, child)] + [(turn + layer, source, to) for layer, source, to in inner]
        return max((layer for layer, _, _ in gates), default=0), gates

    root = min(sorted(tree), key=lambda qubit: (spread(qubit, -1)[0], -len(tree[qubit])))
    gates = sorted(spread(root, -1)[1])
    qubits = (root, *(child for _, _, child in gates))
    return Patch(qubits, tuple(qubits.index(parent) for _, parent, _ in gates))


def _costs(model: ChipModel, hold_s: float) -> tuple[dict[int, float], dict[Edge, float]]:
    """Minus the logarithm of the chance of no fault, for each working qubit and edge."""

    def cost(name: str, qubits: tuple[int, ...]) -> float:
        fault = model.fault_probability(name, qubits)
        return -math.log1p(-fault) if fault < DEAD_ERROR else math.inf

    qubits = {
        q: cost("measure", (q,)) + PULSES_PER_QUBIT * cost(model.pulse, (q,)) - math.log(model.survival(q, hold_s))
        for q in range(len(model.qubits))
    }
    edges = {edge: 2 * cost(*gate) for edge, gate in sorted(model.entanglers.items())}
    return (
        {qubit: cost for qubit, cost in qubits.items() if cost < math.inf},
        {(a, b): cost for (a, b), cost in edges.items() if cost + qubits[a] + qubits[b] < math.inf},
    )


def _spanning_forest(qubits: int, edge_costs: dict[Edge, float], chance: random.Random) -> Forest:
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(qubits))
    graph.add_edges_from([(a, b, (cost + 1e-6) * chance.lognormvariate(0, 1)) for (a, b), cost in edge_costs.items()])
    return _neighbours([(a, b) for a, b, _ in rustworkx.minimum_spanning_edges(graph, float)])


def _neighbours(edges: list[Edge]) -> Forest:
    forest: Forest = {}
    for a, b in sorted(edges):
        forest.setdefault(a, []).append(b)
        forest.setdefault(b, []).append(a)
    return forest


def _pack(
    forest: Forest, size: int, worth: float, qubit_costs: dict[int, float], edge_costs: dict[Edge, float]
) -> tuple[float, list[Edge]]:
    """The edges of the disjoint `size`-qubit trees that maximise the sum of (worth - cost), and that sum."""
    seen: set[int] = set()

    def solve(qubit: int) -> dict[int, tuple[float, list[Edge]]]:
        """The best packing below `qubit`, by the size of the unfinished tree that it tops (0: there is none)."""
        seen.add(qubit)
        best: dict[int, tuple[float, list[Edge]]] = {0: (0.0, []), 1: (-qubit_costs[qubit], [])}
        for child in (child for child in forest[qubit] if child not in seen):
            edge, below = (min(qubit, child), max(qubit, child)), solve(child)
            merged: dict[int, tuple[float, list[Edge]]] = {}
            for own, (gain, edges) in best.items():
                for added, (child_gain, child_edges) in below.items():
                    if own + added > size or (added and not own):
                        continue
                    total = gain + child_gain - (edge_costs[edge] if added else 0)
                    if own + added not in merged or total > merged[own + added][0]:
                        merged[own + added] = total, edges + child_edges + [edge] * bool(added)
            best = merged
        gain, edges = best.pop(size, (-math.inf, []))
        best[0] = max(best[0], (gain + worth, edges))
        return best

    parts = [solve(qubit)[0] for qubit in forest if qubit not in seen]
    return sum(gain for gain, _ in parts), [edge for _, edges in parts for edge in edges]


def _split_trees(edges: list[Edge]) -> list[list[Edge]]:
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(edges)
    trees = ([edge for edge in edges if edge[0] in members] for members in rustworkx.connected_components(graph))
    return [tree for tree in trees if tree]
