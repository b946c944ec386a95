"""Which settings each call takes, with the types that editors show. Their defaults and help are in settings.py."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypedDict

PathName = str | PathLike[str]
Names = str | Sequence[str]


class DetectorOptions(TypedDict, total=False):
    seed: int
    geometry: PathName | None
    medium: Literal["ice", "water"] | None
    selection: Literal["none", "paper"]


class SimulateOptions(DetectorOptions, total=False):
    rate: float | None
    noise_hz: float
    kafka: Mapping[str, Any] | None


class WriteOptions(DetectorOptions, total=False):
    events: int | None
    shard: str | None
    select: str | None
    keep: Names
    table: Names
    hits: Literal["all", "triggered"]
    same_id: Literal["join", "separate"] | None
    padding: float | str | None
    columns: Mapping[str, str] | None
    encoding: str | None
    decimal: Literal["comma", "point"] | None
    payload: Literal["compact", "pulses", "paper"]
    qubits: int
    effort: Literal["fast", "balanced", "best"]
    contexts: Literal["chosen", "fixed"]
    readout: Literal["coded", "vote", "blind"] | None


class BackendOptions(TypedDict, total=False):
    backend: Any  # a name, or a Qiskit `BackendV2`
    sampler: Any  # a Qiskit `SamplerV2`
    rep_delay: float | None
    max_qpu_seconds: float | None
    side_by_side: int


class ProbeOptions(BackendOptions, total=False):
    out: PathName | None
    seed: int
    max_copies: int | None


class MachineOptions(BackendOptions, total=False):
    shots: int | None
    hold: float
    decoupling: Literal["none", "xx", "xy4"]
    start_from: PathName | None
    batch_states: int | None
    batch_age: float | None


class ClusterOptions(TypedDict, total=False):
    out: PathName | None
    workers: int | None
    scheduler: str | None
    worker_timeout: float
    tls_ca_file: PathName | None
    tls_cert: PathName | None
    tls_key: PathName | None


class EncodeOptions(WriteOptions, ClusterOptions, total=False):
    pass


class EstimateOptions(WriteOptions, MachineOptions, total=False):
    event: int | str | Sequence[int | str]


class DecodeOptions(ClusterOptions, total=False):
    publish: str | None
    publish_columns: Names
    kafka: Mapping[str, Any] | None
    model: PathName | None
    learning: Literal["on", "off"]
    dashboard: bool
    dashboard_host: str
    dashboard_port: int | None


class RunOptions(DecodeOptions, EncodeOptions, MachineOptions, SimulateOptions, total=False):
    record: bool
    max_copies: int | None


class ReplayOptions(RunOptions, total=False):
    event: int | str | Sequence[int | str]
