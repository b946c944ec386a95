"""Track or cascade, from a label or from the simulation's truth."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import CASCADE, TRACK, UNLABELLED
from qstream.formats.columns import plain
from qstream.formats.numbers import distinct, is_missing, whole_number
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import shown

BAD_LABEL = -2  # an unknown label, until `values` has counted it
CHARGED_CURRENT, NEUTRAL_CURRENT = 1, 2
ELECTRON_NEUTRINO, MUON_NEUTRINO, TAU_NEUTRINO = 12, 14, 16
NEUTRINOS = (ELECTRON_NEUTRINO, MUON_NEUTRINO, TAU_NEUTRINO)
_OTHER_PARTICLES = (0, 11, 13, 15, 22, 81, 111, 211, 2112, 2212)  # 0 stands for none, and 81 for KM3NeT's muon bundles.
_FEW_PAIRS = 1_000
_WORDS = {
    **dict.fromkeys(("track", "true"), TRACK),
    **dict.fromkeys(("cascade", "shower", "false"), CASCADE),
    **dict.fromkeys(("nan", "unknown", "unlabelled", "unlabeled"), UNLABELLED),
}
_CURRENT_WORDS = {"cc": CHARGED_CURRENT, "nc": NEUTRAL_CURRENT}
_CURRENTS: dict[str, dict[Any, int]] = {
    "interaction": {1: CHARGED_CURRENT, 2: NEUTRAL_CURRENT, **_CURRENT_WORDS},
    # A flag, or the code of KM3NeT's generators.
    "is_cc": {
        **dict.fromkeys((1, 2, "true", "cc"), CHARGED_CURRENT),
        **dict.fromkeys((0, 3, "false", "nc"), NEUTRAL_CURRENT),
    },
}
_STRONGEST = np.array([UNLABELLED, BAD_LABEL, UNLABELLED, BAD_LABEL, *[CASCADE] * 4, *[TRACK] * 8], np.int8)


def label_of(value: Any) -> int:
    if is_missing(value):
        return UNLABELLED
    if (number := whole_number(value)) is not None:
        return number if number in (TRACK, CASCADE, UNLABELLED) else BAD_LABEL
    return _WORDS.get(plain(str(value)[:100]), BAD_LABEL)


def labels_of(count: int, truth: Mapping[str, pa.Array], tally: Concerns) -> NDArray[np.int8]:
    """A label for each row, from the column `label` if it gives one, else from the particle and the current."""
    labels = np.full(count, UNLABELLED, np.int8)
    if "label" in truth and truth["label"].null_count < count:
        labels = _mapped(truth["label"], label_of, np.int8)
        if (unknown := labels == BAD_LABEL).any():
            tally.remember(Concern.UNKNOWN_LABEL, shown(truth["label"][int(unknown.argmax())].as_py()))
    role = next((role for role in ("is_cc", "interaction") if role in truth), "")
    tally.add(Concern.NO_PARTICLE, count * (bool(role) and truth.keys().isdisjoint(("pid", "label"))))
    if "pid" not in truth or (not role and "label" in truth) or not (wanted := labels == UNLABELLED).any():
        return labels
    pids, pid_at = distinct(truth["pid"])
    currents, current_at = distinct(truth[role]) if role else ([None], np.zeros(count, np.int8))
    pair_at = pid_at[wanted].astype(np.int64) * len(currents) + current_at[wanted]
    is_dense = len(pids) * len(currents) <= _FEW_PAIRS
    pairs, pair_at = (
        (np.arange(len(pids) * len(currents)), pair_at) if is_dense else np.unique(pair_at, return_inverse=True)
    )
    times, found = np.bincount(pair_at, minlength=len(pairs)), np.zeros(len(pairs), np.int8)
    codes: dict[int | None, int] = {}
    for place in np.flatnonzero(times).tolist():
        pid, current = pids[pairs[place] // len(currents)], currents[pairs[place] % len(currents)]
        found[place] = label_from(pid, role, current, tally, times[place])
        if role == "is_cc" and abs(whole_number(pid) or 0) in NEUTRINOS:
            codes[whole_number(current)] = codes.get(whole_number(current), 0) + times[place]
    tally.add(Concern.CURRENT_IN_DOUBT, codes.get(1, 0) and codes.get(2, 0))
    labels[wanted] = found[pair_at]
    return labels


def label_from(particle: Any, role: str, given: Any, tally: Concerns, rows: int = 1) -> int:
    """The label for some truth. ν_μ CC is a track, and ν_e CC and all NC are cascades. The rest may be either.

    Args:
        particle: Its PDG code, as the input has it.
        role: "interaction" or "is_cc" for the column that gives the current, or "" if there is none.
        given: The value in that column.
        tally: Counts what is not understood.
        rows: How many rows have this truth.
    """
    pid, code = whole_number(particle), whole_number(given)
    current = _CURRENTS.get(role, {}).get(plain(str(given)[:100]) if code is None else code)
    if pid is None or abs(pid) not in NEUTRINOS:
        is_known = is_missing(particle) or str(particle).lower() == "nan"
        is_known = is_known or (
            pid is not None and (not role or abs(pid) in _OTHER_PARTICLES or pid == -1 or abs(pid) > 10**9)
        )
        tally.add(Concern.UNKNOWN_PARTICLE, rows * (not is_known), shown(particle))
        # `is_cc` is also false for atmospheric muons and for data.
        return CASCADE if role == "interaction" and current == NEUTRAL_CURRENT else UNLABELLED
    if current is None:
        # Only an electron antineutrino makes the Glashow resonance, which is IceCube's 3 and Prometheus' 0.
        is_known = role == "interaction" and pid == -ELECTRON_NEUTRINO and code in (0, 3)
        if is_missing(given) or str(given).lower() == "nan":
            tally.add(Concern.NO_CURRENT, rows)
        elif not is_known:
            tally.add(Concern.UNKNOWN_CURRENT, rows, f"the {role} {shown(given if code is None else code)}")
        return UNLABELLED
    if current == NEUTRAL_CURRENT or abs(pid) == ELECTRON_NEUTRINO:
        return CASCADE
    return TRACK if abs(pid) == MUON_NEUTRINO else UNLABELLED


def joined_labels(labels: NDArray[np.int8], starts: NDArray[np.intp]) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    """One label for each stretch of these, and a mask of the stretches that have both track and cascade."""
    seen = np.bitwise_or.reduceat(np.int8(1) << (labels - np.int8(BAD_LABEL)), starts)
    return _STRONGEST[seen], seen >= (1 << TRACK - BAD_LABEL) + (1 << CASCADE - BAD_LABEL)


def interaction_of(
    pid: NDArray[np.float64], sizes: NDArray[np.int64], final: NDArray[np.float64]
) -> NDArray[np.float64]:
    """CC where the neutrino's charged partner is among the final particles, else NC where the neutrino itself is."""
    owner = np.repeat(np.arange(len(pid)), sizes)

    def leaves(kind: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.bincount(owner[np.abs(final) == kind[owner]], minlength=len(pid)) > 0

    flavour = np.where(np.isin(np.abs(pid), NEUTRINOS), np.abs(pid), np.nan)
    return np.where(leaves(flavour - 1), CHARGED_CURRENT, np.where(leaves(flavour), NEUTRAL_CURRENT, np.nan))


def _mapped(column: pa.Array, meaning: Callable[[Any], Any], dtype: type) -> np.ndarray:
    values, indices = distinct(column)
    return np.array([meaning(value) for value in values], dtype).take(indices)
