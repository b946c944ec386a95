"""The calls that come before a run: simulating events to try it on, and estimating its cost."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Unpack

import pyarrow as pa

from qstream import feeds
from qstream.api.keywords import takes_settings
from qstream.api.options import EstimateOptions, SimulateOptions
from qstream.api.progress import Progress
from qstream.api.tables import check_library, converted
from qstream.api.warning import warn_of_losses, warner
from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.events.simulator import Simulator
from qstream.feeds.opening import PathName, geometry_of
from qstream.formats.writers import Truth, arrow_table, check_layout
from qstream.jobs.tariff import DOLLARS_PER_MINUTE
from qstream.settings import Settings


@takes_settings()
def estimate(
    paths: Any,
    *,
    price_per_minute: float = DOLLARS_PER_MINUTE,
    bills: PathName | None = None,
    **settings: Unpack[EstimateOptions],
) -> dict[str, Any]:
    """What a run would take on hardware. Nothing is submitted or stored.

    >>> qstream.estimate("events.parquet", backend="sim:fake_fez")["jobs"]
    1

    Args:
        paths: Files, folders or globs; an archive; or a table, an `EventBatch` or a finite iterable, as for `run`.
        price_per_minute: The price of a minute of QPU time, in dollars.
        bills: The folder of an earlier run on hardware, whose bills then take the place of the modelled prices.

    Returns:
        The figures of `qstream estimate --json`, among them "states", "shots", "jobs", "qpu_seconds" and "price".
    """
    from qstream.pipeline.estimate import estimate_run
    from qstream.pipeline.inputs import open_input

    checked = Settings.of(settings)
    with Progress(None):
        opened = open_input(paths, checked, named=settings)
        figures = estimate_run(*opened, checked, price_per_minute, Path(bills) if bills else None)
    warn_of_losses(figures, warner())
    return figures


@takes_settings()
def simulate(
    events: int,
    *,
    out: PathName | None = None,
    library: Literal["arrow", "pandas", "awkward"] | None = None,
    layout: Literal["prometheus", "flat"] | None = None,
    message_format: Literal["json", "arrow"] = "json",
    overwrite: bool = False,
    **settings: Unpack[SimulateOptions],
) -> Any:
    """Simulated neutrino events, with one hit per photon. They are the events that the feed "sim" gives.

    >>> qstream.simulate(100, selection="paper", out="events.parquet")
    100

    Args:
        events: The number of events.
        out: A .parquet, .csv or .jsonl file, a folder, "-" or "kafka://host:port/topic" to write them to.
        library: The library whose kind of table is returned. It cannot be combined with `out`.
        layout: "prometheus" has a row for each event, with its truth. "flat" has a row for each hit (default: flat
            for pandas, else prometheus).
        message_format: The format of the messages, if `out` is a Kafka topic.
        overwrite: Whether `out` may replace a file.

    Returns:
        An `EventBatch`, or the table of `library`. With `out`, the number of events written.
    """
    checked = Settings.of({**settings, "events": events})
    if checked.events is None:
        raise InputError("say how many events to simulate, as in simulate(100)")
    layout = layout or ("flat" if library == "pandas" else "prometheus")
    check_layout(layout)
    if library is not None:
        check_library(library, ("arrow", "pandas", "awkward"))
        if out is not None:
            raise InputError("out= writes the events and library= returns them: give only one")
    with Progress(None):
        simulator = Simulator(checked.seed, geometry_of(checked), checked.selection, checked.noise_hz)
        pieces = _first(simulator, checked.events)
        if out is not None:
            return feeds.publish(
                pieces,
                out,
                layout=layout,
                rate=checked.rate,
                kafka=checked.kafka,
                message_format=message_format,
                geometry=simulator.geometry,
                overwrite=overwrite,
            )
        if library is None:
            return EventBatch.concat([batch for batch, _ in pieces])
        return converted(pa.concat_tables(arrow_table(*piece, layout, simulator.geometry) for piece in pieces), library)


def _first(simulator: Simulator, count: int) -> Iterator[tuple[EventBatch, Truth]]:
    for batch, truth in simulator.events_with_truth():
        yield batch.slice(0, count), truth[:count]
        count -= len(batch)
        if count <= 0:
            return
