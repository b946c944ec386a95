# The calls as editors and type checkers see them. Written by `python -m tests.api.stub`: do not edit.
# fmt: off

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from threading import Event
from typing import Any, Literal

from distributed import Client
from streamz import Stream

from qstream.snapshot import Snapshot

def run(
    feed: Any = "sim",
    *,
    classifier: Any = None,
    branch: Callable[[Stream], Any] | None = None,
    client: Client | None = None,
    stop: Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    out: str | PathLike[str] | None = None,
    events: int | None = None,
    event: str | Sequence[str] = (),
    shard: str | None = None,
    rate: float | None = None,
    seed: int = 0,
    publish: str | None = None,
    publish_columns: str | Sequence[str] = (),
    geometry: str | PathLike[str] | None = None,
    medium: Literal["ice", "water"] | None = None,
    selection: Literal["none", "paper"] = "none",
    select: str | None = None,
    keep: str | Sequence[str] = (),
    noise_hz: float = 0.0,
    table: str | Sequence[str] = (),
    hits: Literal["all", "triggered"] = "all",
    same_id: Literal["join", "separate"] | None = None,
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: Literal["comma", "point"] | None = None,
    kafka: Mapping[str, Any] | None = None,
    payload: Literal["compact", "pulses", "paper"] = "compact",
    qubits: int = 8,
    effort: Literal["fast", "balanced", "best"] = "balanced",
    contexts: Literal["chosen", "fixed"] = "chosen",
    backend: str = "sim",
    readout: Literal["coded", "vote", "blind"] | None = None,
    hold: float = 0.0,
    decoupling: Literal["none", "xx", "xy4"] = "none",
    record: bool = False,
    start_from: str | PathLike[str] | None = None,
    rep_delay: float | None = None,
    shots: int | None = None,
    max_qpu_seconds: float | None = None,
    max_copies: int | None = None,
    side_by_side: int = 1,
    batch_states: int | None = None,
    batch_age: float | None = None,
    model: str | PathLike[str] | None = None,
    learning: Literal["on", "off"] = "on",
    workers: int | None = None,
    scheduler: str | None = None,
    worker_timeout: float = 60.0,
    tls_ca_file: str | PathLike[str] | None = None,
    tls_cert: str | PathLike[str] | None = None,
    tls_key: str | PathLike[str] | None = None,
    dashboard: bool = False,
    dashboard_host: str = "127.0.0.1",
    dashboard_port: int | None = None,
) -> dict[str, Any]:
    """Stream events through quantum states into a run folder. Ctrl-C drains the stream, and is then raised again.

    >>> summary = qstream.run(hits, effort="fast")
    >>> qstream.open_run(summary).events(["event_id", "track_score"], library="pandas")

    Args:
        feed: A table (pandas, Arrow, Awkward, Dask), an `EventBatch`, an iterable of these or of single events, or a
            streamz `Stream`, which `stop()` on its source ends. Or a name: "sim", a folder to watch, "-" or
            "kafka://host:port/topic".
        classifier: Your own model, with `score(events)`, in the place of the built-in one.
        branch: Is called once with a streamz `Stream` that emits each commit's rows as a `pyarrow.Table`.
        client: Your own Dask client, whose cluster then does the work. It is left open.
        stop: Setting it drains the stream, and the call returns with the state "interrupted".
        on_snapshot: Is called twice a second with what the dashboard shows. It must return quickly.
        progress: Whether to show progress (default: in a notebook).
        out: the run folder (default: under runs/, named by the call, or new if the call cannot be told from others).
        events: stop after this many events.
        event: read only the event of an archive that has this event_id or source_id; or a list.
        shard: take only part K of N equal parts of the input, counting from 1.
        rate: read at most this many events per second. In Hz.
        seed: seeds the simulators and the encoder.
        publish: send stored rows on to - (JSON Lines) or kafka://host:port/topic.
        publish_columns: publish only these columns (default: all).
        geometry: the detector: a .geo, .detx, CSV or Parquet file.
        medium: what surrounds the sensors of `geometry` (default: as its file says, or ice).
        selection: paper keeps events of 20 photons or more in at most 20 sensors.
        select: measure only the events that pass, as in "n_sensors >= 8 and true_energy > 100".
        keep: values of each event to carry into the events table; truth stands for the energy, angles, particle and
            weight.
        noise_hz: simulated noise of each sensor. In Hz.
        table: the hit table, where an input has several; or a list.
        hits: which hits, where the file marks triggered ones.
        same_id: whether rows with one id that lie apart in a table of hits are one event (default: judged from their
            order).
        columns: name a column, as in {"x": "pos_x"}.
        encoding: of text inputs, where it cannot be told.
        decimal: the decimal mark, where it cannot be told.
        kafka: librdkafka's settings, by name.
        payload: what goes through the qubits: compact sums each sensor's hits, pulses keeps every hit, paper is the
            paper's.
        qubits: qubits per state: 4, 6, 8, 10 or 12.
        effort: more effort finds fewer states.
        contexts: chosen measurement bases need fewer states, but the reader must be told them; fixed ones follow from a
            rule.
        backend: sim, sim:ideal, sim:fake_NAME, sim:FILE.json, aer:fake_NAME, ibm:NAME, ibm:least-busy or files:DIR;
            :no-idle after a simulator leaves out idle decay.
        readout: coded adds parity states, vote repeats states, blind is told no context (default: coded; vote with
            `shots`).
        hold: the wait between preparing and measuring. In µs.
        decoupling: the pulses that fill the wait of `hold`.
        record: keep every shot (always on, unless the backend is one of qstream's simulators).
        start_from: start from the prices and error rates that this probe or run has measured.
        rep_delay: the pause between shots (default: the device's). In µs.
        shots: shots per state in the first round (default: from the calibration).
        max_qpu_seconds: the whole run's budget, which ibm: backends need. In seconds.
        max_copies: the whole run's budget in measured copies of states.
        side_by_side: states in each circuit of files:DIR, each on its own qubits.
        batch_states: states in a full job (default: what the device takes).
        batch_age: how long events may wait for others, in all (default: 5; 20 in a replay; 300 on ibm:). In seconds.
        model: a starting model, as `qstream train` makes it.
        learning: whether the classifier learns from the labels as they pass.
        workers: local Dask workers (default: one per core).
        scheduler: use this Dask scheduler, not local workers.
        worker_timeout: stop after this long with no worker. In seconds.
        tls_ca_file: the certificate authority of a tls:// scheduler.
        tls_cert: this client's certificate.
        tls_key: its key, if not in the same file.
        dashboard: serve the dashboard, the health route and metrics.
        dashboard_host: where the dashboard listens.
        dashboard_port: its port (default: 5006, or a free one).

    Returns:
        The run's summary.json, with its folder under "out".

    Raises:
        InputError: A bad call, or an input that cannot be read at all.
        QstreamError: The run failed. What was stored is kept, and the message says how to resume.

    Warns:
        QstreamWarning: Events were rejected, a file was unreadable, or something was assumed.
    """

def replay(
    paths: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    classifier: Any = None,
    branch: Callable[[Stream], Any] | None = None,
    client: Client | None = None,
    stop: Event | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    progress: bool | None = None,
    out: str | PathLike[str] | None = None,
    events: int | None = None,
    event: str | Sequence[str] = (),
    shard: str | None = None,
    rate: float | None = None,
    seed: int = 0,
    publish: str | None = None,
    publish_columns: str | Sequence[str] = (),
    geometry: str | PathLike[str] | None = None,
    medium: Literal["ice", "water"] | None = None,
    selection: Literal["none", "paper"] = "none",
    select: str | None = None,
    keep: str | Sequence[str] = (),
    noise_hz: float = 0.0,
    table: str | Sequence[str] = (),
    hits: Literal["all", "triggered"] = "all",
    same_id: Literal["join", "separate"] | None = None,
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: Literal["comma", "point"] | None = None,
    kafka: Mapping[str, Any] | None = None,
    payload: Literal["compact", "pulses", "paper"] = "compact",
    qubits: int = 8,
    effort: Literal["fast", "balanced", "best"] = "balanced",
    contexts: Literal["chosen", "fixed"] = "chosen",
    backend: str = "sim",
    readout: Literal["coded", "vote", "blind"] | None = None,
    hold: float = 0.0,
    decoupling: Literal["none", "xx", "xy4"] = "none",
    record: bool = False,
    start_from: str | PathLike[str] | None = None,
    rep_delay: float | None = None,
    shots: int | None = None,
    max_qpu_seconds: float | None = None,
    max_copies: int | None = None,
    side_by_side: int = 1,
    batch_states: int | None = None,
    batch_age: float | None = None,
    model: str | PathLike[str] | None = None,
    learning: Literal["on", "off"] = "on",
    workers: int | None = None,
    scheduler: str | None = None,
    worker_timeout: float = 60.0,
    tls_ca_file: str | PathLike[str] | None = None,
    tls_cert: str | PathLike[str] | None = None,
    tls_key: str | PathLike[str] | None = None,
    dashboard: bool = False,
    dashboard_host: str = "127.0.0.1",
    dashboard_port: int | None = None,
) -> dict[str, Any]:
    """As `run`, on archived events.

    >>> summary = qstream.replay("2026/*.parquet", out="run1")

    Args:
        paths: Files, folders or globs. Their formats are recognised by content.
        classifier, branch, client, stop, on_snapshot, progress: As for `run`.
        out: the run folder (default: under runs/, named by the call, or new if the call cannot be told from others).
        events: stop after this many events.
        event: read only the event of an archive that has this event_id or source_id; or a list.
        shard: take only part K of N equal parts of the input, counting from 1.
        rate: read at most this many events per second. In Hz.
        seed: seeds the simulators and the encoder.
        publish: send stored rows on to - (JSON Lines) or kafka://host:port/topic.
        publish_columns: publish only these columns (default: all).
        geometry: the detector: a .geo, .detx, CSV or Parquet file.
        medium: what surrounds the sensors of `geometry` (default: as its file says, or ice).
        selection: paper keeps events of 20 photons or more in at most 20 sensors.
        select: measure only the events that pass, as in "n_sensors >= 8 and true_energy > 100".
        keep: values of each event to carry into the events table; truth stands for the energy, angles, particle and
            weight.
        noise_hz: simulated noise of each sensor. In Hz.
        table: the hit table, where an input has several; or a list.
        hits: which hits, where the file marks triggered ones.
        same_id: whether rows with one id that lie apart in a table of hits are one event (default: judged from their
            order).
        columns: name a column, as in {"x": "pos_x"}.
        encoding: of text inputs, where it cannot be told.
        decimal: the decimal mark, where it cannot be told.
        kafka: librdkafka's settings, by name.
        payload: what goes through the qubits: compact sums each sensor's hits, pulses keeps every hit, paper is the
            paper's.
        qubits: qubits per state: 4, 6, 8, 10 or 12.
        effort: more effort finds fewer states.
        contexts: chosen measurement bases need fewer states, but the reader must be told them; fixed ones follow from a
            rule.
        backend: sim, sim:ideal, sim:fake_NAME, sim:FILE.json, aer:fake_NAME, ibm:NAME, ibm:least-busy or files:DIR;
            :no-idle after a simulator leaves out idle decay.
        readout: coded adds parity states, vote repeats states, blind is told no context (default: coded; vote with
            `shots`).
        hold: the wait between preparing and measuring. In µs.
        decoupling: the pulses that fill the wait of `hold`.
        record: keep every shot (always on, unless the backend is one of qstream's simulators).
        start_from: start from the prices and error rates that this probe or run has measured.
        rep_delay: the pause between shots (default: the device's). In µs.
        shots: shots per state in the first round (default: from the calibration).
        max_qpu_seconds: the whole run's budget, which ibm: backends need. In seconds.
        max_copies: the whole run's budget in measured copies of states.
        side_by_side: states in each circuit of files:DIR, each on its own qubits.
        batch_states: states in a full job (default: what the device takes).
        batch_age: how long events may wait for others, in all (default: 5; 20 in a replay; 300 on ibm:). In seconds.
        model: a starting model, as `qstream train` makes it.
        learning: whether the classifier learns from the labels as they pass.
        workers: local Dask workers (default: one per core).
        scheduler: use this Dask scheduler, not local workers.
        worker_timeout: stop after this long with no worker. In seconds.
        tls_ca_file: the certificate authority of a tls:// scheduler.
        tls_cert: this client's certificate.
        tls_key: its key, if not in the same file.
        dashboard: serve the dashboard, the health route and metrics.
        dashboard_host: where the dashboard listens.
        dashboard_port: its port (default: 5006, or a free one).

    Returns:
        The run's summary.json, with its folder under "out".
    """

def estimate(
    paths: Any,
    *,
    price_per_minute: float = 96.0,
    bills: str | PathLike[str] | None = None,
    events: int | None = None,
    seed: int = 0,
    geometry: str | PathLike[str] | None = None,
    medium: Literal["ice", "water"] | None = None,
    selection: Literal["none", "paper"] = "none",
    select: str | None = None,
    keep: str | Sequence[str] = (),
    table: str | Sequence[str] = (),
    hits: Literal["all", "triggered"] = "all",
    same_id: Literal["join", "separate"] | None = None,
    columns: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: Literal["comma", "point"] | None = None,
    payload: Literal["compact", "pulses", "paper"] = "compact",
    qubits: int = 8,
    effort: Literal["fast", "balanced", "best"] = "balanced",
    contexts: Literal["chosen", "fixed"] = "chosen",
    backend: str = "sim",
    readout: Literal["coded", "vote", "blind"] | None = None,
    hold: float = 0.0,
    decoupling: Literal["none", "xx", "xy4"] = "none",
    record: bool = False,
    start_from: str | PathLike[str] | None = None,
    rep_delay: float | None = None,
    shots: int | None = None,
    max_qpu_seconds: float | None = None,
    max_copies: int | None = None,
    side_by_side: int = 1,
    batch_states: int | None = None,
    batch_age: float | None = None,
) -> dict[str, Any]:
    """What a run would take on hardware. Nothing is submitted or stored.

    >>> qstream.estimate("events.parquet", backend="sim:fake_fez")["qpu_seconds"]

    Args:
        paths: Files, folders or globs; or a table, an `EventBatch` or a finite iterable, as for `run`.
        price_per_minute: Of QPU time, in dollars.
        bills: The folder of an earlier run on hardware, whose bills then take the place of the modelled prices.
        events: stop after this many events.
        seed: seeds the simulators and the encoder.
        geometry: the detector: a .geo, .detx, CSV or Parquet file.
        medium: what surrounds the sensors of `geometry` (default: as its file says, or ice).
        selection: paper keeps events of 20 photons or more in at most 20 sensors.
        select: measure only the events that pass, as in "n_sensors >= 8 and true_energy > 100".
        keep: values of each event to carry into the events table; truth stands for the energy, angles, particle and
            weight.
        table: the hit table, where an input has several; or a list.
        hits: which hits, where the file marks triggered ones.
        same_id: whether rows with one id that lie apart in a table of hits are one event (default: judged from their
            order).
        columns: name a column, as in {"x": "pos_x"}.
        encoding: of text inputs, where it cannot be told.
        decimal: the decimal mark, where it cannot be told.
        payload: what goes through the qubits: compact sums each sensor's hits, pulses keeps every hit, paper is the
            paper's.
        qubits: qubits per state: 4, 6, 8, 10 or 12.
        effort: more effort finds fewer states.
        contexts: chosen measurement bases need fewer states, but the reader must be told them; fixed ones follow from a
            rule.
        backend: sim, sim:ideal, sim:fake_NAME, sim:FILE.json, aer:fake_NAME, ibm:NAME, ibm:least-busy or files:DIR;
            :no-idle after a simulator leaves out idle decay.
        readout: coded adds parity states, vote repeats states, blind is told no context (default: coded; vote with
            `shots`).
        hold: the wait between preparing and measuring. In µs.
        decoupling: the pulses that fill the wait of `hold`.
        record: keep every shot (always on, unless the backend is one of qstream's simulators).
        start_from: start from the prices and error rates that this probe or run has measured.
        rep_delay: the pause between shots (default: the device's). In µs.
        shots: shots per state in the first round (default: from the calibration).
        max_qpu_seconds: the whole run's budget, which ibm: backends need. In seconds.
        max_copies: the whole run's budget in measured copies of states.
        side_by_side: states in each circuit of files:DIR, each on its own qubits.
        batch_states: states in a full job (default: what the device takes).
        batch_age: how long events may wait for others, in all (default: 5; 20 in a replay; 300 on ibm:). In seconds.

    Returns:
        The figures of `qstream estimate --json`, among them "states", "shots", "jobs", "qpu_seconds" and "price".
    """

def simulate(
    events: int,
    *,
    out: str | PathLike[str] | None = None,
    library: Literal["arrow", "pandas", "awkward"] | None = None,
    layout: Literal["prometheus", "flat"] | None = None,
    message_format: Literal["json", "arrow"] = "json",
    overwrite: bool = False,
    rate: float | None = None,
    seed: int = 0,
    geometry: str | PathLike[str] | None = None,
    medium: Literal["ice", "water"] | None = None,
    selection: Literal["none", "paper"] = "none",
    noise_hz: float = 0.0,
    kafka: Mapping[str, Any] | None = None,
) -> Any:
    """Simulated neutrino events, a hit for each photon: the same ones that the feed "sim" gives.

    >>> hits = qstream.simulate(200, selection="paper", library="pandas")

    Args:
        events: How many.
        out: A .parquet, .csv or .jsonl file, a folder, "-" or "kafka://host:port/topic" to write them to.
        library: Without `out`: return this library's table.
        layout: "prometheus" has a row for each event, with its truth. "flat" has a row for each hit (default: flat
            for pandas, else prometheus).
        message_format: Of Kafka messages.
        overwrite: Whether `out` may replace a file.
        rate: read at most this many events per second. In Hz.
        seed: seeds the simulators and the encoder.
        geometry: the detector: a .geo, .detx, CSV or Parquet file.
        medium: what surrounds the sensors of `geometry` (default: as its file says, or ice).
        selection: paper keeps events of 20 photons or more in at most 20 sensors.
        noise_hz: simulated noise of each sensor. In Hz.
        kafka: librdkafka's settings, by name.

    Returns:
        An `EventBatch`, or the table of `library`. With `out`, the number of events written.
    """
