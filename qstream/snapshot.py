"""The state of a run as plain JSON of bounded size: what the progress display, dashboard and report are shown."""

from typing import Any, Literal, NotRequired, TypedDict, cast

from qstream.legacy.snapshots import missing_facts, whole_snapshot, whole_totals

FORMAT_VERSION = 3  # the format of the run folder, which holds the last snapshot
SHOWN_SENSORS = 500  # A snapshot lists only this many of an event's sensors, the brightest ones.


class Stage(TypedDict):
    name: str  # read, encode, measure, classify, store
    done: int  # events that have passed it
    backlog: int  # events waiting for it or inside it
    rate: float  # events per second, lately
    busy_s: float  # seconds spent working


class Sample(TypedDict):
    """One point of a run's history. Older points are thinned, so that the list stays short."""

    time_s: float
    rates: dict[str, float]  # by stage
    backlogs: dict[str, int]
    latency_s: float | None
    states_per_frame: float | None
    accuracy: dict[str, float | None]  # by classifier


class Score(TypedDict):
    """How good the predictions were. Each was made before the classifier learnt from that event's label."""

    events: int
    confusion: list[list[int]]  # [truth][prediction], cascade first
    balanced_accuracy: float | None  # None until both classes were seen
    uncertainty: float | None  # one standard error
    auc: NotRequired[float | None]  # absent from format 1
    auc_uncertainty: NotRequired[float | None]


class Scores(TypedDict):
    """By classifier: "model", "frozen" (the starting model alone; formats 1 and 2 lack it), "ks" and "sensor_count"."""

    rolling: dict[str, Score]
    overall: dict[str, Score]


class Patch(TypedDict):
    qubits: list[int]
    edges: list[list[int]]
    expected: float  # the share of right shots that the calibration predicts
    measured: float | None  # that share on states that passed their checksum, or else judged from how shots agree
    retired: bool
    shots: NotRequired[int]  # the whole run's shots of states that passed their checksum
    right: NotRequired[int]  # those of them that gave the decoded value


class Chip(TypedDict):
    name: str
    positions: list[list[float]]  # [column, row] of each qubit
    edges: list[list[int]]
    patches: list[Patch]


class Hits(TypedDict):
    x: list[float]
    y: list[float]
    z: list[float]
    charge: list[float]
    time: list[float]


class ShownEvent(TypedDict):
    source: str
    event_id: int
    source_id: NotRequired[str | None]
    sensors: int  # the number of its sensors, of which at most SHOWN_SENSORS are listed
    label: str | None
    prediction: str | None
    track_score: float | None
    original: Hits | None  # An archive does not hold it.
    decoded: Hits


class LostEvent(TypedDict):
    """An event that is stored as rejected or corrupt."""

    source: str
    name: str  # its source_id, or else its event_id
    status: str
    reason: str


class Totals(TypedDict):
    events: dict[str, int]  # by status
    hits_in: int  # the input's hits in the events that went into the qubits; None in a run of format 1 or 2
    hits_out: int  # what the decoded events hold: pulses, or one sum per sensor
    sensors: int
    frames: int
    exact_frames: int  # frames whose checksum held in the end
    remeasured_frames: int
    payload_bits: int
    states: int  # states that hold frames, without the parity states
    parity_states: int
    qubits: int  # states times qubits per state
    context_bits: int  # classical bits that tell the reader the states' contexts
    length_bits: int  # classical bits that tell each event's length
    count_bits: int  # classical bits that tell how many states each frame has, and each group's parity
    geometry_bits: int  # classical bits that describe the sensors, once per run
    shots: int  # measured copies of states, parity states and further rounds included
    parquet_bits: int  # the size of the same decoded events as zstd Parquet
    jobs: int
    qpu_seconds: float
    elapsed_s: float
    max_position_error_m: float  # the largest difference between a decoded value and its original
    max_time_error_ns: float
    max_charge_error: float  # relative to the original charge


class Progress(TypedDict):
    """The work of this attempt, stored or not. It moves while a single large event is on its way."""

    frames: int  # frames that have reached the encoders
    encoded_frames: int
    measured_copies: int


class Latency(TypedDict):
    median_s: float
    p99_s: float
    counts: list[list[int]]  # a histogram as pairs of a bin's number and its events; a resumed run continues it


class ModelFacts(TypedDict):
    name: str  # "built-in", a model file's name, or the user's MODULE:NAME or class
    digest: str | None  # a hash of the starting model; None if qstream cannot tell what a user's object holds


class ArchiveFacts(TypedDict):
    """The archive that a run measures. The counts are those of the whole archive."""

    name: str
    events: int
    frames: int
    states: int
    copies_for_all: NotRequired[int]  # under --event only: the expected cost of reading every event
    qpu_seconds_for_all: NotRequired[float | None]


class Snapshot(TypedDict):
    state: Literal["starting", "running", "draining", "finished", "interrupted", "failed"]
    waiting_for: str  # what holds the stream up, in words, or why it failed
    waiting_stage: str | None  # the stage that `waiting_for` speaks of, if any
    compiling: NotRequired[bool]  # whether a worker is compiling its kernels
    run_s: float  # seconds from the first event read until now; the history's times count from there too
    stalled_s: float  # seconds for which events have been in flight with no progress
    feed: str
    backend: str
    simulated: bool | None  # None for an outside machine, whose outcomes qstream cannot vouch for
    readout: str
    payload: str | None  # None in a stored snapshot of format 1 or 2
    contexts: str
    hold_us: float
    decoupling: str
    qubits_per_state: int
    model: ModelFacts | None
    archive: ArchiveFacts | None
    billed: bool  # whether qpu_seconds is real usage, not a model's
    max_qpu_seconds: float | None
    max_copies: int | None
    qpu_rate: NotRequired[float]  # QPU seconds per second, lately; absent from format 1
    jobs_in_flight: int
    workers: int
    dask_url: str | None
    expected_events: int | None
    expected_is_estimate: NotRequired[bool]
    totals: Totals
    progress: Progress
    stages: list[Stage]
    latency_median_s: float | None  # from reading an event to storing it, for the latest events
    latency_p99_s: float | None
    whole_run_latency: NotRequired[Latency]
    scores: Scores
    chip: Chip | None
    event: ShownEvent | None
    lost_events: NotRequired[list[LostEvent]]  # the latest few, oldest first
    history: list[Sample]
    unreadable: list[str]  # a message for each file that could not be read, oldest first
    awaited: list[str]  # a message for each watched file that is not whole yet, oldest first
    warnings: list[str]  # what was assumed or left out


_CLOSING_FACTS = (
    *("state", "backend", "simulated", "billed", "readout", "payload", "contexts", "hold_us", "decoupling"),
    *("max_copies", "model", "archive"),
)


def summary_of(snapshot: Snapshot) -> dict[str, Any]:
    """The part of a snapshot that closes a run: the content of `summary.json`, but for its format version."""
    whole: Any = whole_snapshot(dict(snapshot))
    return {
        **{name: whole[name] for name in _CLOSING_FACTS},
        **whole["totals"],
        "classifiers": whole["scores"]["overall"],
        **{name: whole[name] for name in ("unreadable", "awaited", "warnings")},
    }


def run_seconds(snapshot: Snapshot) -> float:
    """The time from the first event read until the snapshot, in which its history is measured too."""
    return snapshot.get("run_s", snapshot["totals"]["elapsed_s"])


def current_summary(stored: dict[str, Any]) -> dict[str, Any]:
    """A `stored` summary of any format, with the keys that later formats added."""
    return missing_facts(stored) | whole_totals(stored)


def current_snapshot(stored: dict[str, Any]) -> Snapshot:
    """A `stored` snapshot of any format, with the keys that later formats added."""
    return cast("Snapshot", whole_snapshot(stored))
