"""Builds the stages of a run, and gives each what it uses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qstream.analyse.committing import Committing, Output
from qstream.analyse.scoring import Analysing
from qstream.archive.feed import ArchiveFeed
from qstream.archive.source import StoredSource
from qstream.classify import Classifier
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.jobs.batch_age import GROUP_SHARE
from qstream.measure.graph import Measuring
from qstream.payload import Layout
from qstream.pipeline.recorded import RecordFeed
from qstream.pipeline.stages import Stages
from qstream.pricing.cost import estimate_cost
from qstream.quantum.backend import Backend
from qstream.readout.base import Readout
from qstream.record.writing import Recorder
from qstream.storage.spool import group_from_bytes
from qstream.storage.store import Store
from qstream.write.graph import StateSource, Writing
from qstream.write.packing import GroupSizes


@dataclass(frozen=True)
class Equipment:
    """What a run has opened."""

    feed: Feed
    layout: Layout
    classifier: Classifier
    store: Store
    outputs: Sequence[Output]


def assemble(context: StreamContext, using: Equipment, backend: Backend, readout: Readout) -> Stages:
    """The stages of a run, from its last stored event on: encode or read an archive, measure, and analyse."""
    settings, feed, store = context.settings, using.feed, using.store
    kept = [group_from_bytes(data, context.workers) for data in store.folder.journal.groups()]
    start = kept[-1].group.end if kept else store.position
    unhurried = not (feed.live or settings.rate)
    measuring = Measuring(context, backend, readout, store.folder.journal, store.totals, unhurried)
    if store.folder.stored.description.get("recorded"):
        measuring.runner.recorder = Recorder(context, store.folder, store.add_rows)
    facts = _model_facts(using.classifier)

    source: StateSource
    if isinstance(feed, ArchiveFeed):
        source, facts["archive"] = StoredSource(context, feed, start.events), feed.facts()
        if settings.event:
            cost = estimate_cost(readout, backend, feed.facts()["states"], job_entries=settings.batch_states)
            facts["archive"] |= {"copies_for_all": cost.shots, "qpu_seconds_for_all": cost.qpu_seconds}
    else:
        first_entries = 0 if start.events else measuring.queue.trial_entries or 0
        most_entries = (settings.max_copies or math.inf) / readout.shots
        sizes = GroupSizes.of(context.scheme, readout.entries_per_state, first_entries, most_entries)
        source = Writing(context, feed, using.layout, sizes, start, GROUP_SHARE * settings.age(unhurried))

    analysing = Analysing(context, using.layout, using.classifier, store.folder.version)
    committing = Committing(context, feed, store, analysing.to_commit, using.outputs)
    work = partial(measuring.graph, finish=analysing.on_worker)
    return Stages(context, source, work, committing, measuring, kept, facts=facts)


def assemble_decoding(context: StreamContext, using: Equipment) -> Stages:
    """The stages of `decode`, from its last stored event on: decode a record, and analyse."""
    feed, store = using.feed, using.store
    assert isinstance(feed, RecordFeed)
    analysing = Analysing(context, using.layout, using.classifier, store.folder.version, feed.unknown)
    committing = Committing(context, feed, store, analysing.to_commit, using.outputs)
    source, work = StoredSource(context, feed, store.position.events), partial(feed.graph, context, analysing.on_worker)
    return Stages(context, source, work, committing, facts=_model_facts(using.classifier) | feed.facts())


def _model_facts(classifier: Classifier) -> dict[str, Any]:
    return {"model": classifier.about, "scores": classifier.scores()}
