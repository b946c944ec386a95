"""The experiment's figures beside the published ones, as a table."""

import textwrap
from collections.abc import Callable
from typing import Any

from qstream.reproduce import published

ARMS = {"paper": "Paper's encoder, here", "qstream": "qstream"}
PAPER = f"The paper is “{published.TITLE}”, by {published.AUTHORS}."


def notes(results: dict[str, Any]) -> list[str]:
    """Paragraphs that explain the table of these `results`."""
    theirs, ours = (results["arms"][arm]["shots_a_state"] for arm in ARMS)
    return [
        "A figure with a range is a median, with the 16th and 84th percentiles. The paper used Prometheus events and "
        "IBM's Cairo device. The other two columns use qstream's simulated events on a simulated device.",
        "A shot measures one copy of a state. Both columns take the most frequent outcome of several shots, and "
        "measure again while an event's checksum fails. The paper's encoder leaves bits wrong, so its checksums never "
        f"hold and its states go through every retry. That is why they take {theirs:.0f} shots each, against "
        f"{ours:.0f} for qstream's. The paper does not say how many shots it took.",
        "Readout fidelity is the share of bits that the measured states spell as the prepared ones do. The KS "
        "(Kolmogorov-Smirnov) test tells tracks from cascades by the angles of the hit sensors. Its accuracy here is "
        "balanced: it is the mean of the two classes' accuracies.",
    ]


def comparison_rows(results: dict[str, Any]) -> list[list[str]]:
    def row(title: str, paper: str, measured: Callable[[dict[str, Any]], str]) -> list[str]:
        return [title, paper, *(measured(results["arms"][arm]) for arm in ARMS)]

    return [
        ["", "Published", *ARMS.values()],
        row("Events encoded", "about 1,000", lambda arm: f"{arm['events']:,}"),
        row("States per event", published.STATES, lambda arm: "{:.0f} ({:.0f} to {:.0f})".format(*arm["states"])),
        row("Bits right", published.BIT_ACCURACY, lambda arm: _shares(arm["bit_accuracy"])),
        row("Readout fidelity", published.READOUT_FIDELITY, lambda arm: _shares(arm["readout_fidelity"])),
        row("Single shots right", "not given", lambda arm: f"{arm['right_shots']:.1%}"),
        row("Shots per state", "not given", lambda arm: f"{arm['shots_a_state']:.1f}"),
        row("Events exact", "not given", lambda arm: f"{arm['exact_events']:,}"),
        row("CPU time per event", "not given", lambda arm: f"{1000 * arm['encode_s'][0]:,.1f} ms"),
        row("KS test, original", published.KS_ORIGINAL, lambda arm: _accuracy(arm["stages"]["original"]["score"])),
        row("KS test, decoded", published.KS_DECODED, lambda arm: _accuracy(arm["stages"]["decoded"]["score"])),
    ]


def comparison_text(results: dict[str, Any]) -> str:
    """The `results` of `run_experiment` beside the paper's figures, as a table for a terminal."""
    rows = comparison_rows(results)
    widths = [max(map(len, column)) + 2 for column in zip(*rows)]
    table = "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n\n".join([table, *(textwrap.fill(note, 100) for note in [PAPER, *notes(results)])])


def _shares(spread: list[float]) -> str:
    return "{:.2f}% ({:.2f} to {:.2f})".format(*(100 * share for share in spread))


def _accuracy(score: dict[str, Any]) -> str:
    if score["balanced_accuracy"] is None:
        return "too few events"
    return f"{score['balanced_accuracy']:.1%} ± {score['uncertainty']:.1%}"
