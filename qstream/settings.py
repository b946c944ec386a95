"""Every setting of a run, with its default, its help text and its check. Flags and config keys come from here."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.expression import check_names
from qstream.setting_values import checked_value, is_a

SECTIONS = {
    "run": ("out", "events", "event", "shard", "rate", "seed", "publish", "publish_columns"),
    "input": (
        "geometry",
        "medium",
        "selection",
        "select",
        "keep",
        "noise_hz",
        "table",
        "hits",
        "same_id",
        "padding",
        "columns",
        "encoding",
        "decimal",
    ),
    "encoding": ("payload", "qubits", "effort", "contexts"),
    "quantum backend": (
        "backend",
        "readout",
        "shots",
        "hold",
        "decoupling",
        "rep_delay",
        "record",
        "start_from",
        "max_qpu_seconds",
        "max_copies",
        "side_by_side",
        "batch_states",
        "batch_age",
    ),
    "classifier": ("model", "classifier", "learning"),
    "cluster": ("workers", "scheduler", "worker_timeout", "tls_ca_file", "tls_cert", "tls_key"),
    "dashboard": ("dashboard", "dashboard_host", "dashboard_port"),
}


def _setting(default: Any, kind: type, text: str, **facts: Any) -> Any:
    """A field of `Settings`, with its default value, its type and its help text.

    The `facts` are `choices`, `least`, `above`, `most`, `metavar`, `commas` (a list may be written as `a,b`), and
    `fixed` (the setting decides a run's results). With `fixed="if given"` the default value stays out of a run's
    description, so that runs from before the setting existed are found again.
    """
    return field(default=default, metadata={"kind": kind, "help": text, **facts})


@dataclass(frozen=True)
class Settings:
    """The settings of one call. `of` makes and checks them, and each field's help text says what it means."""

    out: Path | None = _setting(
        None,
        Path,
        "the folder to write (default for a run: one under runs/ that the same call finds again)",
        metavar="DIR",
    )
    events: int | None = _setting(None, int, "stop after this many events", least=1, fixed=True)
    event: tuple[str, ...] = _setting(
        (),
        tuple,
        "read only the event of an archive that has this event_id or source_id; repeatable",
        metavar="KEY",
        fixed="if given",
    )
    shard: str | None = _setting(
        None, str, "take only part K of N equal parts of the input, counting from 1", metavar="K/N", fixed="if given"
    )
    rate: float | None = _setting(None, float, "read at most this many events per second", above=0, metavar="HZ")
    seed: int = _setting(0, int, "the seed of the simulators and of the encoder", least=0, most=2**32 - 1, fixed=True)
    publish: str | None = _setting(
        None,
        str,
        "also send each stored row to standard output as JSON Lines (-), or to kafka://host:port/topic",
        metavar="TARGET",
    )
    publish_columns: tuple[str, ...] = _setting(
        (), tuple, "publish only these columns (default: all)", metavar="NAME,...", commas=True
    )

    geometry: Path | None = _setting(
        None, Path, "the positions of the detector's sensors, as a .geo, .detx, CSV or Parquet file", fixed=True
    )
    medium: str | None = _setting(
        None,
        str,
        "what surrounds the sensors of --geometry (default: as its file says, or ice)",
        choices=("ice", "water"),
    )
    selection: str = _setting(
        "none",
        str,
        "which events to keep; paper keeps only small ones, as the paper does: at least 20 photons in at most 20 "
        "sensors",
        choices=("none", "paper"),
        fixed=True,
    )
    select: str | None = _setting(
        None,
        str,
        'measure only the events that pass, as in "n_sensors >= 8 and true_energy > 100"',
        metavar="EXPRESSION",
        fixed="if given",
    )
    keep: tuple[str, ...] = _setting(
        (),
        tuple,
        "copy these values of each event into the events table; truth stands for the true energy, angles, particle "
        "and weight",
        metavar="NAME,...",
        commas=True,
        fixed="if given",
    )
    noise_hz: float = _setting(
        0.0, float, "the rate of random hits on each simulated sensor", least=0, metavar="HZ", fixed=True
    )
    table: tuple[str, ...] = _setting(
        (), tuple, "the table of hits to read, if the input has several; repeatable", fixed=True
    )
    hits: str = _setting(
        "all",
        str,
        "which hits to read, if the file marks the triggered ones",
        choices=("all", "triggered"),
        fixed="if given",
    )
    same_id: str | None = _setting(
        None,
        str,
        "whether two separate runs of rows with the same id are one event (default: judged from the order of the ids)",
        choices=("join", "separate"),
        fixed="if given",
    )
    padding: str | None = _setting(
        None,
        str,
        "the value that pads lists of hits to a fixed length, such as 0, -999 or nan; such hits are left out",
        metavar="VALUE",
        fixed="if given",
    )
    columns: Mapping[str, str] | None = _setting(
        None, dict, "say which column holds a field, as in x=pos_x; repeatable", fixed=True
    )
    encoding: str | None = _setting(
        None, str, "the character encoding of text files, if qstream cannot tell it", fixed=True
    )
    decimal: str | None = _setting(
        None, str, "the decimal mark in text files, if qstream cannot tell it", choices=("comma", "point"), fixed=True
    )
    kafka: Mapping[str, Any] | None = field(  # holds credentials, so it is no flag
        default=None,
        repr=False,
        metadata={"kind": dict, "help": "settings for the Kafka client, under librdkafka's names"},
    )

    payload: str = _setting(
        "compact",
        str,
        "what goes through the qubits: compact sums each sensor's hits, pulses keeps every hit, paper is the "
        "paper's format",
        choices=("compact", "pulses", "paper"),
        fixed=True,
    )
    qubits: int = _setting(8, int, "qubits per state: 4, 6, 8, 10 or 12", fixed=True)
    effort: str = _setting(
        "balanced",
        str,
        "how hard the encoder searches; more effort takes longer and needs fewer states",
        choices=("fast", "balanced", "best"),
        fixed=True,
    )
    contexts: str = _setting(
        "chosen",
        str,
        "the states' measurement bases: chosen ones need fewer states but must be told to the reader, fixed ones "
        "need not",
        choices=("chosen", "fixed"),
        fixed="if given",
    )

    backend: Any = _setting(
        "sim",
        str,
        "sim, sim:ideal, sim:fake_NAME, sim:FILE.json, aer:fake_NAME, ibm:NAME, ibm:least-busy or files:DIR; "
        ":no-idle after a simulator leaves out idle decay; from Python, also a Qiskit BackendV2",
        fixed=True,
        or_object="qiskit.providers.BackendV2",
    )
    sampler: Any = field(  # an object, so it is no flag
        default=None,
        repr=False,
        metadata={"kind": object, "help": "a Qiskit SamplerV2 that runs the circuits of a BackendV2 in its place"},
    )
    readout: str | None = _setting(
        None,
        str,
        "how errors are corrected: coded adds parity states, vote repeats each state, and blind also has to find "
        "each state's basis (default: coded, or vote with --shots)",
        choices=("coded", "vote", "blind"),
    )
    hold: float = _setting(
        0.0,
        float,
        "the wait between preparing and measuring a state",
        least=0,
        metavar="MICROSECONDS",
        fixed="if given",
    )
    decoupling: str = _setting(
        "none", str, "the pulses that fill the wait of --hold", choices=("none", "xx", "xy4"), fixed="if given"
    )
    record: bool = _setting(
        False, bool, "keep every shot (always on, unless the backend is one of qstream's simulators)", fixed="if given"
    )
    start_from: Path | None = _setting(
        None, Path, "start from the prices and error rates that this probe or run has measured", metavar="DIR"
    )
    rep_delay: float | None = _setting(
        None, float, "the pause between shots (default: the device's)", least=0, metavar="MICROSECONDS"
    )
    shots: int | None = _setting(
        None,
        int,
        "how many times each state is measured in the first round (default: what the chip's calibration calls for)",
        least=1,
        most=1000,
        fixed=True,
    )
    max_qpu_seconds: float | None = _setting(
        None,
        float,
        "the whole run's budget in billed time on the chip; ibm: backends need one",
        above=0,
        metavar="SECONDS",
    )
    max_copies: int | None = _setting(None, int, "the most copies of states that the whole run may measure", least=1)
    side_by_side: int = _setting(
        1, int, "how many states share a circuit of files:DIR or of a BackendV2", least=1, most=1000, fixed="if given"
    )
    batch_states: int | None = _setting(
        None, int, "the most states in one job (default: as many as the machine takes)", least=1
    )
    batch_age: float | None = _setting(
        None,
        float,
        "the total time that an event may wait for others to fill its jobs (default: 5; 20 in a replay; 300 on ibm: "
        "and files:)",
        above=0,
        metavar="SECONDS",
    )

    model: Path | None = _setting(None, Path, "the model file to start from, which `qstream train` writes")
    classifier: str | None = _setting(
        None, str, "your own model, in the place of the built-in one", metavar="MODULE:NAME"
    )
    learning: str = _setting(
        "on",
        str,
        "whether the classifier learns from the labels as they pass",
        choices=("on", "off"),
        fixed="if given",
    )

    workers: int | None = _setting(
        None, int, "the number of local Dask workers (default: one per core)", least=1, most=1024
    )
    scheduler: str | None = _setting(
        None, str, "use the workers of this Dask scheduler, and start no local ones", metavar="ADDRESS"
    )
    worker_timeout: float = _setting(
        60.0, float, "stop after this long with no live worker", above=0, metavar="SECONDS"
    )
    tls_ca_file: Path | None = _setting(None, Path, "the certificate authority of a tls:// scheduler")
    tls_cert: Path | None = _setting(None, Path, "this client's TLS certificate")
    tls_key: Path | None = _setting(None, Path, "the key of --tls-cert, if it is not in the same file")

    dashboard: bool = _setting(True, bool, "serve the dashboard, the health route and metrics")
    dashboard_host: str = _setting("127.0.0.1", str, "the address that the dashboard listens on", metavar="HOST")
    dashboard_port: int | None = _setting(
        None, int, "the dashboard's port (default: 5006, or a free one)", least=0, most=65535
    )

    @classmethod
    def of(cls, values: Mapping[str, Any], place: str = "") -> "Settings":
        """Check the `values` and make settings of them. `place` says where they were written, if not as flags."""
        known = {setting.name: setting.metadata for setting in fields(cls)}
        checked = {}
        for name, value in values.items():
            if name not in known:
                raise InputError(f"{place}unknown setting {name!r}: {nearest(name, known)}")
            if value is not None:
                checked[name] = checked_value(f"{place}{name}" if place else flag_of(name), value, known[name])
        return cls(**checked)

    def check_together(self) -> None:
        """Raise `InputError` for settings that exclude or need each other."""
        if self.workers and self.scheduler:
            raise InputError("--workers starts local workers and --scheduler uses outside ones: give only one")
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (
            self.scheduler and self.tls_ca_file and self.tls_cert
        ):
            raise InputError("TLS needs --scheduler tls://HOST:PORT, --tls-ca-file and --tls-cert together")
        self.check_input()
        if self.publish_columns and not self.publish:
            raise InputError("--publish-columns has no effect without --publish: add --publish TARGET, or leave it out")
        self.check_backend()
        if self.paid and self.max_qpu_seconds is None:
            raise InputError(
                f"--backend {self.backend} costs money, so it needs a budget: add --max-qpu-seconds SECONDS "
                "(`qstream estimate` tells how many an input takes)"
            )
        if self.max_qpu_seconds and not (self.paid or self.own_simulator):
            raise InputError(
                f"--max-qpu-seconds cannot bound {self.backend_name}, whose bills qstream does not see: give a budget "
                "with --max-copies instead"
            )
        if is_a(self.backend, "qiskit_ibm_runtime.IBMBackend") and not self.max_copies:
            raise InputError(
                f'{self.backend.name} costs money, so it needs a budget: pass backend="ibm:{self.backend.name}" with '
                "max_qpu_seconds=, or add max_copies="
            )

    def check_input(self) -> None:
        """Raise `InputError` for a malformed shard, or for a name in the expression that the events will not have."""
        _ = self.shard_of
        if self.select is not None:
            check_names(self.select, self.keep)

    def check_backend(self) -> None:
        """Raise `InputError` for settings that do not suit the readout or the kind of backend."""
        if self.contexts == "fixed" and self.readout == "blind":
            raise InputError(
                "--readout blind searches for the contexts, and with --contexts fixed there is nothing to find: "
                "the reader already knows them. Use --readout coded or vote"
            )
        if self.decoupling != "none" and not self.hold:
            raise InputError(f"--decoupling {self.decoupling} fills a wait, and there is none: add --hold MICROSECONDS")
        if self.side_by_side > 1 and (self.own_simulator or self.paid):
            raise InputError(
                f"--side-by-side has no effect on {self.backend_name}, whose circuits fill the chip: leave it out"
            )
        if self.sampler is not None and not is_a(self.sampler, "qiskit.primitives.BaseSamplerV2"):
            raise InputError(f"sampler= must be a Qiskit SamplerV2, not {type(self.sampler).__name__}")
        if self.sampler is not None and isinstance(self.backend, str):
            raise InputError("sampler= needs the machine's gates and qubits too: pass its BackendV2 as backend=")

    @property
    def backend_name(self) -> str:
        """The backend's name, even if the backend was given as an object."""
        return backend_name(self.backend)

    @property
    def paid(self) -> bool:
        """Whether the backend bills QPU time in a way that qstream sees."""
        return is_paid(self.backend_name)

    @property
    def own_simulator(self) -> bool:
        """Whether the backend is one of qstream's simulators, whose jobs run on the Dask workers."""
        return self.backend_name.partition(":")[0] in ("sim", "aer")

    @property
    def shard_of(self) -> tuple[int, int]:
        """K and N of `--shard K/N`. A run that takes the whole input is shard 1 of 1."""
        found = re.fullmatch(r"\s*([0-9]{1,6})\s*/\s*([0-9]{1,6})\s*", "1/1" if self.shard is None else self.shard)
        if not (found and 1 <= int(found[1]) <= int(found[2])):
            raise InputError(f"--shard takes K/N with K from 1 to N, as in 2/8, not {self.shard!r}")
        return int(found[1]), int(found[2])

    @property
    def usual_readout(self) -> str:
        """The readout of a new run that names none."""
        return "vote" if self.shots else "coded"

    def age(self, unhurried: bool = False) -> float:
        """The batch age in seconds. A feed that is neither live nor paced is `unhurried`, and can afford full jobs."""
        slow = self.paid or self.backend_name.startswith("files:")
        return self.batch_age or (300.0 if slow else 20.0 if unhurried else 5.0)

    def fixed(self) -> dict[str, Any]:
        """The settings that decide a run's results, and so may not change when it resumes."""
        values = {
            setting.name: getattr(self, setting.name)
            for setting in fields(self)
            if (when := setting.metadata.get("fixed"))
            and (when is True or getattr(self, setting.name) != setting.default)
        }
        values = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
        values["backend"] = self.backend_name
        if self.shard:
            values["shard"] = "{}/{}".format(*self.shard_of)
        return values | {"table": list(self.table) if len(self.table) > 1 else next(iter(self.table), None)}


def backend_name(backend: Any) -> str:
    """The name of a `backend`. A Qiskit `BackendV2` is called qiskit:NAME."""
    return backend if isinstance(backend, str) else f"qiskit:{backend.name or type(backend).__name__}"


def is_paid(name: str) -> bool:
    """Whether the backend with this `name` bills QPU time in a way that qstream sees. Nothing else decides that."""
    return name.startswith("ibm:")


def nearest(name: str, known: Collection[str], what: str = "settings") -> str:
    """Advice on a misspelt `name`: the nearest of the `known` ones, or else all of them, called `what`."""
    near = difflib.get_close_matches(name.lower(), known, 1)
    return f"did you mean {near[0]}?" if near else f"the {what} are {', '.join(known)}"


def flag_of(name: str) -> str:
    """The command's flag for the setting `name`."""
    return "--column" if name == "columns" else "--" + name.replace("_", "-")
