"""Calls as Dask tasks, repeated when a worker dies or falls silent with them or with their arguments."""

import asyncio
import itertools
import pickle
import secrets
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from time import thread_time
from typing import Any, TypeVar

from distributed import KilledWorker, get_worker
from distributed.client import FutureCancelledError

from qstream.cluster.compiling import report_compiling
from qstream.cluster.held import Held, Pickled, Recipe, Slot, perform
from qstream.cluster.workers import Workers
from qstream.errors import QstreamError

T = TypeVar("T")
N = TypeVar("N")
NOTES = "qstream-notes"  # a topic of Dask's events
_LARGEST_THROUGH_SCHEDULER = 100_000  # bytes of a call
_MOST_TRIES = 12
_REMEMBERED_HOMES = 64


class _LostError(Exception):
    """A task, or a value that it needs, has gone with a worker."""


@dataclass(eq=False)
class _Errand:
    """A task or a transfer that is under way."""

    key: str
    worker: str | None
    needs: set[str] = field(default_factory=set)  # keys
    given_up: asyncio.Future[None] = field(default_factory=asyncio.Future)
    note: asyncio.Future[dict[str, Any]] = field(default_factory=asyncio.Future)


class DaskTasks(Workers):
    """The part of a cluster that runs calls. The subclass connects, and keeps `_live` up to date."""

    def __init__(self) -> None:
        self._client: Any = None
        self._live: dict[str, int] = {}  # the threads of each worker that answers
        self._keys = (f"{run}{number:08x}" for run in [secrets.token_hex(4)] for number in itertools.count())
        self._errands: dict[str, _Errand] = {}
        self._unreachable: set[str] = set()  # the keys that silent workers hold
        self._homes: OrderedDict[Any, str] = OrderedDict()
        self.busy_s: dict[str, float] = defaultdict(float)  # the workers' CPU time, by task name

    async def compute(self, name: str, function: Callable[..., T], *args: Any, priority: int = 0) -> T:
        return await self._persist(name, partial(self._compute, Recipe.of(name, partial(function, *args), priority)))

    async def hold(
        self, name: str, function: Callable[..., tuple[T, N]], *args: Any, priority: int = 0, home: Any = None
    ) -> tuple[Held[T], N]:
        slot = Slot(Recipe.of(name, partial(function, *args), priority, home))
        return Held(slot), await self._persist(name, partial(self._fill, slot))

    async def fetch(self, held: Held[T]) -> T:
        if isinstance(held.slot.origin, Pickled):
            return held.pick(held.slot.origin)
        return held.pick(await self._persist(held.slot.origin.name, partial(self._gather, held.slot)))

    def _scheduler_lost(self) -> QstreamError:
        raise NotImplementedError

    async def _survey(self) -> None:
        raise NotImplementedError

    def _take_note(self, event: tuple[float, dict[str, Any]]) -> None:
        """Other clients of the scheduler get their notes on the same topic."""
        if (errand := self._errands.get(event[1]["key"])) and not errand.note.done():
            errand.note.set_result(event[1])

    def _go_around(self, holdings: Mapping[str, list[str]], processing: Mapping[str, list[str]]) -> None:
        """Give up what waits on a silent worker, since a scheduler takes minutes to do so.

        Args:
            holdings: The keys in each worker's memory.
            processing: The keys of the tasks that each worker has been given.
        """
        self._unreachable = {key for worker, keys in holdings.items() if worker not in self._live for key in keys}
        workers = {key: worker for worker, keys in processing.items() for key in keys}
        for errand in self._errands.values():
            worker = workers.get(errand.key, errand.worker)
            missing = errand.needs.difference(holdings.get(worker or "", ()))
            silent = worker in holdings and worker not in self._live
            if (
                silent or errand.key in self._unreachable or missing & self._unreachable
            ) and not errand.given_up.done():
                errand.given_up.set_result(None)

    async def _persist(self, name: str, attempt: Callable[[], Awaitable[T]]) -> T:
        for tries in range(_MOST_TRIES):
            try:
                return await attempt()
            except QstreamError:
                raise
            except KilledWorker:
                break
            except (_LostError, FutureCancelledError):
                await asyncio.sleep(0.05 * tries)  # the news of what else was lost is on its way
                await self._survey()
            except Exception as error:
                await self._survey()  # a worker without this qstream is the likeliest cause, and has its own message
                raise QstreamError(f"a Dask worker failed to {name}: {type(error).__name__}: {error}") from error
        suspect = ". If you gave --classifier, that model may have crashed them" if name == "decode" else ""
        raise QstreamError(f"every worker that took one {name} task died: check the workers' memory{suspect}")

    async def _compute(self, recipe: Recipe) -> Any:
        future, errand = await self._submit(recipe, _timed)
        try:
            value, seconds = await self._outcome(errand, future.result())
        finally:
            future.release()
        self.busy_s[recipe.name] += seconds
        return value

    async def _fill(self, slot: Slot) -> Any:
        """Put the slot's value on a worker, and return its note."""
        origin = slot.origin
        if isinstance(origin, Pickled):
            while not self._live:
                await asyncio.sleep(0.01)
            errand = _Errand(f"sent-{next(self._keys)}", self._place(()))
            slot.future, slot.worker = await self._outcome(errand, self._scatter(errand, origin)), errand.worker
            return None
        future, errand = await self._submit(origin, _noted)
        message = await self._outcome(errand, self._note_of(future, errand))
        slot.future, slot.worker = future, message["worker"]
        self.busy_s[origin.name] += message["seconds"]
        return pickle.loads(message["note"])

    async def _gather(self, slot: Slot) -> Any:
        future = await self._future_of(slot)
        return await self._outcome(_Errand(f"fetch-{next(self._keys)}", slot.worker, {future.key}), future.result())

    async def _future_of(self, slot: Slot) -> Any:
        """Several tasks may miss the same value, and it is restored only once."""
        future = slot.future
        if future is None or future.status not in ("finished", "pending") or future.key in self._unreachable:
            if slot.restoring is None:
                slot.restoring = asyncio.ensure_future(self._restore(slot))
                slot.restoring.add_done_callback(lambda task: setattr(slot, "restoring", None))
            await slot.restoring
        return slot.future

    async def _restore(self, slot: Slot) -> None:
        try:
            await self._fill(slot)
        except QstreamError:
            if slot.remake is None:
                raise
            slot.origin, slot.remake = (await slot.remake()).slot.origin, None
            await self._fill(slot)

    async def _submit(self, recipe: Recipe, task: Callable[..., Any]) -> tuple[Any, _Errand]:
        futures = [await self._future_of(slot) for slot in recipe.needs]
        call, slots = recipe.call, recipe.needs
        if len(call.data) > _LARGEST_THROUGH_SCHEDULER:
            slots = (Slot(call), *slots)
            call = await self._future_of(slots[0])
        errand = _Errand(f"{recipe.name}-{next(self._keys)}", self._place(slots, recipe.home))
        errand.needs = {slot.future.key for slot in slots}
        options = {"workers": [errand.worker], "allow_other_workers": True} if errand.worker else {}
        try:
            future = self._client.submit(
                task, errand.key.encode(), call, *futures, key=errand.key, priority=recipe.priority, **options
            )
        except FutureCancelledError:
            raise
        except Exception as error:
            raise self._scheduler_lost() from error
        return future, errand

    def _place(self, slots: tuple[Slot, ...], home: Any = None) -> str | None:
        """The worker with the fewest tasks per thread. Dask alone would send a task wherever its arguments lie."""
        if self._homes.get(home) in self._live:
            return self._homes[home]
        load, near = Counter(errand.worker for errand in self._errands.values()), Counter(s.worker for s in slots)
        worker = min(self._live, key=lambda name: (load[name] // self._live[name], -near[name]), default=None)
        if home is not None and worker:
            self._homes[home] = worker
            if len(self._homes) > _REMEMBERED_HOMES:
                self._homes.popitem(last=False)
        return worker

    async def _scatter(self, errand: _Errand, value: Pickled) -> Any:
        try:
            return (await self._client.scatter({errand.key: value}, workers=[errand.worker], timeout=1))[errand.key]
        except (OSError, TimeoutError, ValueError, KeyError) as error:
            raise _LostError from error

    async def _note_of(self, future: Any, errand: _Errand) -> dict[str, Any]:
        if error := await future.exception():
            raise error
        if future.status == "cancelled":
            raise _LostError
        return await errand.note

    async def _outcome(self, errand: _Errand, work: Awaitable[T]) -> T:
        self._errands[errand.key] = errand
        result: asyncio.Future[Any] = asyncio.ensure_future(work)
        try:
            await asyncio.wait([result, errand.given_up], return_when=asyncio.FIRST_COMPLETED)
            if not result.done() or result.cancelled():
                raise _LostError
            return result.result()
        except QstreamError as error:
            # Dask has repeated a lost argument's task by itself, and that has failed. `_restore` may know a way.
            if getattr(error, "task", errand.key) != errand.key:
                raise _LostError from error
            raise
        finally:
            result.cancel()
            del self._errands[errand.key]


def _timed(key: bytes, call: Pickled, *given: Any) -> tuple[Any, float]:
    report_compiling(get_worker())
    start = thread_time()
    try:
        return perform(call, *given), thread_time() - start
    except QstreamError as error:
        vars(error)["task"] = key.decode()
        raise


def _noted(key: bytes, call: Pickled, *given: Any) -> Any:
    """The note travels as an event, which spares a second task to pick it out of the result."""
    (value, note), seconds = _timed(key, call, *given)
    worker = get_worker()
    worker.log_event(
        NOTES, {"key": key.decode(), "worker": worker.address, "seconds": seconds, "note": pickle.dumps(note)}
    )
    return value
