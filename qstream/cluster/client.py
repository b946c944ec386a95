"""The connection to a Dask cluster, whose workers may come, go, or fall silent."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from time import monotonic
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client, Security

from qstream.cluster.compiling import COMPILING
from qstream.cluster.local import LocalCluster
from qstream.cluster.options import quiet_dask
from qstream.cluster.tasks import NOTES, DaskTasks
from qstream.cluster.versions import refuse_other_versions
from qstream.errors import InputError, QstreamError
from qstream.jit import compiler
from qstream.settings import Settings, flag_of

log = logging.getLogger("qstream")
SILENT_AFTER_S = 15.0  # three of Dask's slowest heartbeats
_WATCH_START_S, _WATCH_EVERY_S, _CONNECT_S, _CLOSE_S = 0.02, 0.5, 20.0, 5.0


class Cluster(DaskTasks):
    """Local workers, or an outside scheduler's.

    Args:
        settings: Names the cluster.
        security: For an outside scheduler, in the place of the settings' TLS files.
        warm_up: A module whose `warm_up(place, *arguments)` each local worker calls first, and then the arguments.
    """

    def __init__(self, settings: Settings, security: Security | None = None, warm_up: Sequence[Any] = ()) -> None:
        super().__init__()
        self._settings, self._given_security = settings, security
        self._local, self._wanted = None, settings.workers or CPU_COUNT
        if not settings.scheduler:
            self._local = LocalCluster(self._wanted, warm_up, settings.dashboard)
        self._closing = ExitStack()
        self._heard: dict[str, tuple[float, float]] = {}  # by worker: its last heartbeat, and when that was noticed
        self._vetted: set[str] = set()
        self.workers, self.threads = 0, 1 if settings.scheduler else self._wanted
        self._compiling: set[str] = set()
        self._lost = 0  # outside workers that have left, and not been replaced
        self.dashboard_url: str | None = None

    @property
    def starting(self) -> bool:
        """Whether local workers are on their way."""
        return self._local is not None and self._local.alive

    @property
    def compiling(self) -> bool:
        """Whether any worker is."""
        return not self._compiling.isdisjoint(self._heard)

    async def start(self) -> None:
        """Connect, and start any local workers without waiting for them."""
        self._closing.enter_context(quiet_dask())
        if self._local:
            await self._local.start()
        address = self._local.address if self._local else self._settings.scheduler
        try:
            self._client = Client(
                address,
                asynchronous=True,
                set_as_default=False,
                security=self._given_security or self._security(),
                timeout=_CONNECT_S,
                direct_to_workers=self._local is not None,  # else each result crosses this process twice
            )
            await self._client
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address}: {error.__cause__ or error}. "
                "Check --scheduler (tcp://HOST:PORT, or tls://HOST:PORT with the --tls flags) and that it is running"
            ) from error
        self._client.subscribe_topic(COMPILING, self._note_compiling)
        self._client.subscribe_topic(NOTES, self._take_note)
        if self._local:
            self.dashboard_url = self._local.dashboard_url
        else:
            self.dashboard_url = self._client.dashboard_link
            await self._survey()

    async def watch(self) -> None:
        """Runs as long as the stream, and raises when the cluster is of no more use."""
        last_staffed = monotonic()
        while True:
            if self._local:
                self._local.replace_dead_workers()
            await self._survey()
            if self.workers:
                last_staffed = monotonic()
            elif monotonic() - last_staffed > self._settings.worker_timeout:
                raise QstreamError(
                    f"the Dask cluster has had no live worker for {self._settings.worker_timeout:g} s. "
                    "Start workers, or wait longer for them with --worker-timeout"
                )
            await asyncio.sleep(_WATCH_START_S if self.starting and self.workers < self._wanted else _WATCH_EVERY_S)

    def from_thread(self, name: str) -> Callable[..., Any] | None:
        """A blocking `compute` for tasks of this `name`, before the stream begins. None if no worker is in sight."""

        async def watched(*call: Any) -> Any:
            both = [asyncio.create_task(work) for work in (self.compute(name, *call), self.watch())]
            try:
                done, _ = await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
                return done.pop().result()
            finally:
                for task in both:
                    task.cancel()

        if not (self.starting or self.workers):
            return None
        return lambda *call: asyncio.run_coroutine_threadsafe(watched(*call), self._client.loop.asyncio_loop).result()

    async def close(self) -> None:
        """Disconnect, and end any local workers. It returns within seconds, also from a lost scheduler."""
        if self._client:
            with suppress(OSError, TimeoutError):  # the scheduler may be gone
                await asyncio.wait_for(self._client.close(), _CLOSE_S)
        if self._local:
            await self._local.close()
        self._closing.close()

    async def _survey(self) -> None:
        workers = (await self._ask("identity", n_workers=-1))["workers"]
        now, earlier = monotonic(), self._heard
        self._heard = {
            address: earlier[address]
            if earlier.get(address, [None])[0] == facts["last_seen"]
            else (facts["last_seen"], now)
            for address, facts in workers.items()
        }
        if not self._local:
            self._log_changes(earlier.keys() - workers.keys(), workers.keys() - earlier.keys())
        self._compiling &= workers.keys()
        live = sorted(address for address, (_, noticed) in self._heard.items() if now - noticed < SILENT_AFTER_S)
        self.workers, self.threads = len(live), sum(workers[address]["nthreads"] for address in live) or self.threads
        self._live = {address: workers[address]["nthreads"] for address in live}
        if 0 < len(live) < len(workers):
            self._go_around(await self._ask("has_what"), await self._ask("processing"))
        else:
            self._unreachable = set()
        if not self._local:
            self._vetted = await refuse_other_versions(self._client, set(live), self._vetted)

    async def _ask(self, question: str, **details: Any) -> Any:
        if self._client.status != "running":  # it has seen the scheduler go, and asking would only time out
            raise self._scheduler_lost()
        if self._local:
            return self._local.ask(question, **details)
        try:
            answer = getattr(self._client.scheduler, question)(**details)
            return await asyncio.wait_for(answer, max(self._settings.worker_timeout, SILENT_AFTER_S))
        except (OSError, TimeoutError, AttributeError, RuntimeError) as error:  # a closed client has no scheduler
            raise self._scheduler_lost() from error

    def _log_changes(self, left: set[str], joined: set[str]) -> None:
        for address in sorted(left):
            self._lost += 1
            log.warning("The Dask worker at %s has died or left. Its work goes to the others", address)
        for address in sorted(joined)[: self._lost]:
            self._lost -= 1
            log.warning("The Dask worker at %s has joined in its place", address)

    def _note_compiling(self, event: tuple[float, dict[str, Any]]) -> None:
        compiler.tell_user()
        (self._compiling.add if event[1]["compiling"] else self._compiling.discard)(event[1]["address"])

    def _scheduler_lost(self) -> QstreamError:
        return QstreamError(
            f"lost the Dask scheduler{'' if self._local else f' at {self._settings.scheduler}'}. Start it again"
        )

    def _security(self) -> Security | None:
        files = {name: getattr(self._settings, name) for name in ("tls_ca_file", "tls_cert", "tls_key")}
        for name, path in files.items():
            if path and not path.is_file():
                raise ValueError(f"{flag_of(name)} {path} is not a file")
        if not files["tls_ca_file"]:
            return None
        authority, certificate, key = (path and str(path) for path in files.values())
        return Security(require_encryption=True, tls_ca_file=authority, tls_client_cert=certificate, tls_client_key=key)
