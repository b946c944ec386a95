"""A run in words: its progress and its closing summary, for the command and for notebooks."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from html import escape
from typing import Any

from qstream import wording
from qstream.legacy.snapshots import side_data_caveat
from qstream.notices import files_in
from qstream.snapshot import Snapshot
from qstream.wording import counted

Rows = list[tuple[str, str]]  # a title and its text; an empty title continues the row above
Summary = Mapping[str, Any]
_TOLD = {"context_bits": "contexts", "length_bits": "lengths", "count_bits": "counts", "geometry_bits": "geometry"}
_SHOWN_FILES = 10


def progress_line(snapshot: Snapshot, width: int | None = None) -> str:
    """Where a run stands, and what it waits for.

    Args:
        snapshot: The run's latest snapshot.
        width: The most characters in the line. The least important parts are dropped first.

    Returns:
        One printable line.
    """
    stored, expected, frames = snapshot["stages"][-1], snapshot["expected_events"], snapshot["progress"]
    budget, rate, done = snapshot["max_qpu_seconds"], stored["rate"], stored["done"]
    # Events are stored in bursts, so the time that is left comes from the whole run's mean rate.
    left = expected and done and timedelta(seconds=round(min(max(0, expected - done) * snapshot["run_s"] / done, 1e9)))
    about = "~" if snapshot.get("expected_is_estimate") else ""
    parts = [  # The highest ranks are dropped first. Until events are stored, only the frames and copies change.
        (0, f"{done:,}" + (f"/{about}{expected:,}" if expected else "") + " events"),
        (2 if rate >= 0.5 else 7, f"{rate:,.0f}/s"),
        (3, left and f"ETA {left}"),
        (6, f"{sum(stage['backlog'] for stage in snapshot['stages']):,} in flight"),
        (4, frames["frames"] and f"{frames['encoded_frames']:,}/{frames['frames']:,} frames encoded"),
        (5, frames["measured_copies"] and f"{frames['measured_copies']:,} copies measured"),
        (1, budget and f"QPU {snapshot['totals']['qpu_seconds']:.0f}/{budget:g} s"),
        (0, f"waiting for {snapshot['waiting_for']}"),
    ]
    for rank in range(7, -1, -1):
        line = wording.printable(" | ".join(str(text) for own, text in parts if text and own <= rank))
        if width is None or len(line) <= width:
            break
    return line[:width]


def summary_rows(summary: Summary) -> Rows:
    """What a run has given and what it cost, and below that its accounts and warnings. The text is not escaped."""
    rows, measured = [("Events", _events(summary))], summary["backend"] is not None  # `encode` measures nothing.
    if summary["events"].get("ok"):
        rows += [*_hits(summary), ("Worst errors", wording.errors_text(summary)), *_scores(summary) * measured]
    if measured and (summary["frames"] or summary["jobs"]):
        rows += _cost(summary)
    if "out" in summary:
        rows.append(("Stored in", summary["out"]))
    if not measured:
        rows.append(("", "This is an archive of states. Nothing is measured until `qstream replay` reads it."))
    if summary["frames"]:
        rows += [("", ""), *_accounts(summary)]
    troubles = [*_files("Unreadable", summary["unreadable"]), *_files("Awaited", summary["awaited"])]
    troubles += [("Warning", sentence) for sentence in summary["warnings"]]
    return [*rows, ("", ""), *troubles] if troubles else rows


def summary_text(summary: Summary) -> str:
    """A run's `summary` as a table of two columns."""
    return text_table(summary_rows(summary))


def text_table(rows: Rows) -> str:
    """The `rows` as two aligned columns. Each row is one line, whatever its text holds."""
    width = max(len(name) for name, _ in rows) + 2
    return "\n".join(wording.printable(name.ljust(width) + text).rstrip() for name, text in rows)


def html_table(rows: Rows) -> str:
    """The `rows` as an HTML table. Its classes keep a notebook from reading users' dollar signs as maths."""
    left = 'style="text-align: left; vertical-align: top"'
    cells = (f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(wording.printable(text))}" for name, text in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(f"{cell}</td></tr>" for cell in cells)}</table>'


def _events(summary: Summary) -> str:
    events = summary["events"]
    if not any(events.values()):
        return "no events were stored"
    statuses = ", ".join(f"{count:,} {status}" for status, count in events.items() if count)
    return f"{sum(events.values()):,} in, {events.get('ok', 0):,} out ({statuses}), in {summary['elapsed_s']:.1f} s"


def _hits(summary: Summary) -> Rows:
    lost = summary["payload"] != "pulses" and (summary["hits_in"] or 0) > summary["hits_out"]
    return [("Hits", wording.hits_text(summary, summary["payload"]) + " (--payload pulses keeps each hit)" * lost)]


def _scores(summary: Summary) -> Rows:
    scores, model = summary["classifiers"], wording.model_text(summary["model"])
    own, frozen = scores.get("model"), scores.get("frozen")
    frozen = frozen if frozen and frozen["events"] else None  # A user's model that learns has no frozen score.
    if not own or own.get("auc") is None:
        rows = [("AUC", f"none: {wording.why_no_auc(own)}")]
    else:
        shown = {" frozen": frozen, " rolling": own if own != frozen else None} if frozen else {"": own}
        aucs = [
            f"{score['auc']:.3f} ± {score['auc_uncertainty']:.3f}{name}"
            for name, score in shown.items()
            if score and score["auc"] is not None
        ]
        rows = [("AUC", f"{', '.join(aucs)}, on {counted(own['events'], 'labelled event')}")]
    return rows + [("Model", model)] * bool(model)


def _cost(summary: Summary) -> Rows:
    def seconds(amount: float | None, kind: str) -> str:
        return f" and {wording.measure(amount)} QPU seconds ({kind})" if amount or kind == "billed" else ""

    qpu_time = seconds(summary["qpu_seconds"], "billed" if summary["billed"] else "modelled")
    rows = [("Cost", f"{summary['shots']:,} copies of states{qpu_time}, in {counted(summary['jobs'], 'job')}")]
    if wording.is_decoded_record(summary):
        rows = [("Cost", f"none. {wording.NOT_MEASURED_ANEW}")]
    if (archive := summary["archive"]) and (copies := archive.get("copies_for_all")):
        qpu_time = seconds(archive.get("qpu_seconds_for_all"), "modelled")
        rows.append(("", f"Reading all {counted(archive['events'], 'event')} takes about {copies:,} copies{qpu_time}"))
    if archive:
        rows.append(("Archive", f"{archive['name']}, of {counted(archive['events'], 'event')}"))
    rows.append(("Machine", f"{summary['backend']}. {wording.machine_sentence(summary)}"))
    if hold := wording.hold_text(summary):
        rows.append(("Hold", f"{hold}, between preparing and measuring"))
    return rows


def _accounts(summary: Summary) -> Rows:
    frames, states, parity = summary["frames"], summary["states"], summary["parity_states"]
    told = ", ".join(f"{title} {summary[key]:,}" for key, title in _TOLD.items() if summary[key])
    fixed = "; the contexts are fixed" if summary["contexts"] == "fixed" else ""
    payload = f"{summary['payload_bits']:,} bits by classical coding"
    held = f"{states:,} ({summary['qubits']:,} qubits)" + f" and {parity:,} of parity" * bool(parity)
    if summary["backend"] is None:
        payload += f", in {counted(frames, 'frame')}"
    else:
        payload += f" (zstd Parquet: {summary['parquet_bits']:,}); "
        payload += f"{summary['exact_frames']:,} of {counted(frames, 'frame')} exact"
        held += f"; {summary['readout']} readout, {summary['shots'] / max(states, 1):.2f} copies per state"
    rows = [
        ("Payload", payload),
        ("States", held),
        ("Side data", f"{sum(summary[key] for key in _TOLD):,} classical bits that the reader is told ({told}){fixed}"),
    ]
    return rows + [("", caveat) for caveat in [side_data_caveat(summary)] if caveat]


def _files(title: str, messages: Sequence[str]) -> Rows:
    """The newest `messages` about files, after their count if there are several."""
    if len(messages) < 2:
        return [(title, message) for message in messages]
    order = "newest first" if len(messages) <= _SHOWN_FILES else f"of which these {_SHOWN_FILES} are the newest"
    return [(title, f"{files_in(messages)} inputs, {order}:"), *(("", text) for text in messages[::-1][:_SHOWN_FILES])]
