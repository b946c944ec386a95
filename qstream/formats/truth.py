"""Track or cascade, from a label or from the simulation's truth."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import CASCADE, TRACK, UNLABELLED
from qstream.formats.columns import plain
from qstream.formats.numbers import NumberReader, distinct, is_missing, whole_number
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import shown

BAD_LABEL = -2  # an unknown label, until `values` has counted it
CHARGED_CURRENT, NEUTRAL_CURRENT = 1, 2
ELECTRON_NEUTRINO, MUON_NEUTRINO, TAU_NEUTRINO = 12, 14, 16
_WORDS = {
    **dict.fromkeys(("track", "true"), TRACK),
    **dict.fromkeys(("cascade", "shower", "false"), CASCADE),
    **dict.fromkeys(("nan", "unknown", "unlabelled", "unlabeled"), UNLABELLED),
}
_CURRENT_WORDS = {"cc": CHARGED_CURRENT, "nc": NEUTRAL_CURRENT}
_CURRENTS: dict[str, dict[Any, int]] = {
    "interaction": {1: CHARGED_CURRENT, 2: NEUTRAL_CURRENT, 3: 3, **_CURRENT_WORDS},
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
    if "pid" in truth and (role := next((role for role in ("is_cc", "interaction") if role in truth), None)):
        current = _mapped(truth[role], partial(current_of, role), np.float64)
        labels = labels_from(NumberReader().column(truth["pid"])[0], role, current, tally)
    if "label" in truth and truth["label"].null_count < count:
        given = _mapped(truth["label"], label_of, np.int8)
        if (unknown := given == BAD_LABEL).any():
            tally.remember(Concern.UNKNOWN_LABEL, shown(truth["label"][int(unknown.argmax())].as_py()))
        labels = np.where(given == UNLABELLED, labels, given)
    return labels


def current_of(role: str, value: Any) -> float:
    """What a value of the column `interaction` or `is_cc` means, or NaN."""
    number = whole_number(value)
    return _CURRENTS[role].get(plain(str(value)[:100]) if number is None else number, np.nan)


def labels_from(pid: NDArray[np.float64], role: str, current: NDArray[np.float64], tally: Concerns) -> NDArray[np.int8]:
    """Labels from PDG codes and the `current_of` a role."""
    neutrino = np.isin(np.abs(pid), (ELECTRON_NEUTRINO, MUON_NEUTRINO, TAU_NEUTRINO))
    if role == "is_cc":  # it is also false for atmospheric muons and for data
        return topology(pid, np.where(neutrino, current, np.nan))
    # IceCube's 3 is the Glashow resonance, which only an electron antineutrino makes.
    tally.add(Concern.UNKNOWN_CURRENT, np.count_nonzero((current == 3) & neutrino & (pid != -ELECTRON_NEUTRINO)))
    return topology(pid, current)


def joined_labels(labels: NDArray[np.int8], starts: NDArray[np.intp]) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    """One label for each stretch of these, and a mask of the stretches that have both track and cascade."""
    seen = np.bitwise_or.reduceat(np.int8(1) << (labels - np.int8(BAD_LABEL)), starts)
    return _STRONGEST[seen], seen >= (1 << TRACK - BAD_LABEL) + (1 << CASCADE - BAD_LABEL)


def topology(pid: NDArray[np.float64], interaction: NDArray[np.float64]) -> NDArray[np.int8]:
    """ν_μ CC is a track; ν_e CC and all NC are cascades. The rest, such as ν_τ CC, may be either and get no label."""
    charged = interaction == CHARGED_CURRENT
    track = charged & (np.abs(pid) == MUON_NEUTRINO)
    cascade = (interaction == NEUTRAL_CURRENT) | (charged & (np.abs(pid) == ELECTRON_NEUTRINO))
    return np.where(track, TRACK, np.where(cascade, CASCADE, UNLABELLED)).astype(np.int8)


def interaction_of(
    pid: NDArray[np.float64], sizes: NDArray[np.int64], final: NDArray[np.float64]
) -> NDArray[np.float64]:
    """CC where the neutrino's charged partner is among the final particles, else NC where the neutrino itself is."""
    owner = np.repeat(np.arange(len(pid)), sizes)

    def leaves(kind: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.bincount(owner[np.abs(final) == kind[owner]], minlength=len(pid)) > 0

    flavour = np.where(np.isin(np.abs(pid), (12, 14, 16)), np.abs(pid), np.nan)
    return np.where(leaves(flavour - 1), CHARGED_CURRENT, np.where(leaves(flavour), NEUTRAL_CURRENT, np.nan))


def _mapped(column: pa.Array, meaning: Callable[[Any], Any], dtype: type) -> np.ndarray:
    values, indices = distinct(column)
    return np.array([meaning(value) for value in values], dtype).take(indices)
