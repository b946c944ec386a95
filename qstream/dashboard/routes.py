"""What the server answers. Every route only reads, and loads its libraries and does its work only when asked."""

import ipaddress
import json
import math
from collections.abc import Callable
from http import HTTPStatus
from time import monotonic

from tornado.web import Application, RequestHandler

from qstream.dashboard.health import ENDED, Health, health_of
from qstream.snapshot import Snapshot
from qstream.version import __version__

_PAGE_OPEN_S = 5.0
_JSON = "application/json"


class Watcher:
    """Follows the snapshots: notices when they stop coming, and renders each once however many pages are open."""

    def __init__(self, snapshot: Callable[[], Snapshot]) -> None:
        self._snapshot = snapshot
        self._latest: Snapshot | None = None
        self._seen_at = 0.0
        self._viewed_at = -math.inf
        self._view: tuple[Health, bytes] | None = None

    def look(self) -> tuple[Snapshot, Health]:
        snapshot, now = self._snapshot(), monotonic()
        if snapshot is not self._latest:
            self._latest, self._seen_at, self._view = snapshot, now, None
        return snapshot, health_of(snapshot, now - self._seen_at)

    def view(self) -> bytes:
        from qstream.dashboard.view import view_of

        snapshot, health = self.look()
        self._viewed_at = monotonic()
        if self._view is None or self._view[0] != health:
            view = {"version": __version__, **view_of(snapshot, health, live=True)}
            self._view = health, json.dumps(view, separators=(",", ":")).encode()
        return self._view[1]

    def has_ending_to_show(self) -> bool:
        return monotonic() - self._viewed_at < _PAGE_OPEN_S and self._snapshot()["state"] in ENDED


def application(watcher: Watcher, loopback_only: bool) -> Application:
    shared = {"watcher": watcher, "loopback_only": loopback_only}
    routes = {"/": _Page, r"/view\.json": _View, "/health": _Health, "/metrics": _Metrics}
    # No access log: it would run into the progress display.
    return Application([(path, route, shared) for path, route in routes.items()], log_function=lambda _: None)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"


class _Route(RequestHandler):
    def initialize(self, watcher: Watcher, loopback_only: bool) -> None:
        self.watcher, self._loopback_only = watcher, loopback_only

    def prepare(self) -> None:
        # Otherwise a web site could point its own name at 127.0.0.1 and read the run. Any port passes, for tunnels.
        if self._loopback_only and not is_loopback(self.request.host_name):
            self.set_status(HTTPStatus.FORBIDDEN)
            self.reply("text/plain", b"Open this page as localhost, or serve other names with --dashboard-host.\n")

    def head(self) -> None:
        self.get()

    def reply(self, content_type: str, body: bytes) -> None:
        self.set_header("Content-Type", content_type)
        self.set_header("Cache-Control", "no-cache")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.finish(body)


class _Page(_Route):
    def get(self) -> None:
        from qstream.dashboard.page import live_page

        self.reply("text/html; charset=utf-8", live_page())


class _View(_Route):
    def get(self) -> None:
        self.reply(_JSON, self.watcher.view())


class _Health(_Route):
    def get(self) -> None:
        snapshot, health = self.watcher.look()
        if snapshot["state"] == "failed":
            self.set_status(HTTPStatus.SERVICE_UNAVAILABLE)
        answer = {
            "status": health.status,
            "state": snapshot["state"],
            "reason": health.reason,
            "warnings": [*health.warnings, *snapshot["warnings"]],
            "awaited": snapshot["awaited"],
            "unreadable": snapshot["unreadable"],
            "stalled_s": snapshot["stalled_s"],
            "workers": snapshot["workers"],
            "events": snapshot["totals"]["events"],
        }
        self.reply(_JSON, json.dumps(answer).encode() + b"\n")


class _Metrics(_Route):
    def get(self) -> None:
        from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

        from qstream.dashboard.metrics import metrics_text

        self.reply(CONTENT_TYPE_PLAIN_0_0_4, metrics_text(*self.watcher.look()))
