"""The classifier's saved states of formats 1 and 2, which are .npz files."""

from typing import Any

import numpy as np

from qstream.classify.arrays import Arrays, load_arrays, take_version

_PLACES = [0, 2, 3]  # Where the model, the KS test and the sensor count stand today. There was no frozen score.
_SHIPPED_WITH_FORMAT_2 = "8da42f634923b25f678d58e225dbffc1"


def earlier_state(state: bytes, fresh: Arrays) -> tuple[Arrays, dict[str, Any], bytes]:
    """Read an earlier state as one of today's.

    Args:
        state: The state as a run of format 1 or 2 has saved it. Anything else raises ValueError or KeyError.
        fresh: The arrays of a classifier that has seen no events. They stand in for whatever does not carry over.

    Returns:
        The arrays, the notes, and the state of the user's own model.
    """
    old = load_arrays(state)
    own = old.pop("own", np.empty(0)).tobytes()
    version = 1 if "baselines" in old else take_version(old, "format_version")
    if version == 1:
        old = _counts_of_format_1(old)
    elif version != 2:
        raise ValueError(f"it is an .npz file whose format version is {version}, and not 1 or 2")
    board = {name: array.copy() for name, array in fresh.items() if name.startswith("board_")}
    board["board_confusion"][_PLACES] = old["board_confusion"]
    board["board_outcomes"][:, _PLACES] = old["board_outcomes"]
    if version == 2:  # The sensor count's levels meant something else, so its AUC starts again.
        board["board_by_level"][_PLACES[:2]] = old["board_by_level"][:2]
        board["board_levels"][:, _PLACES[:2]] = old["board_levels"][:, :2]
        board["board_recorded"] = old["board_recorded"]
    notes: dict[str, Any] = {"model": _SHIPPED_WITH_FORMAT_2} if version == 2 else {}
    if "coverage_verdicts" in old:
        notes["coverage"] = {"run": [*old["coverage_verdicts"].tolist(), 0]}
    return fresh | old | board, notes, own


def _counts_of_format_1(arrays: Arrays) -> Arrays:
    """The counts of right and wrong predictions. Nothing else carries over, as format 1's network had other inputs."""
    if "baselines" not in arrays:
        return {"board_confusion": arrays["board_overall"], "board_outcomes": arrays["board_recent"]}
    counts = _counts_of_format_1(load_arrays(arrays["baselines"].tobytes()))
    own = load_arrays(arrays["board"].tobytes())
    counts["board_confusion"][0], counts["board_outcomes"][:, 0] = own["overall"][0], own["recent"][:, 0]
    return counts
