"""The dashboard's HTTP server, on a thread and an event loop of its own."""

import asyncio
import errno
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future

from tornado.httpserver import HTTPServer

from qstream.dashboard.routes import Watcher, application, is_loopback
from qstream.errors import InputError
from qstream.snapshot import Snapshot

DEFAULT_PORT = 5006
_LAST_POLL_S = 1.5  # Pages ask once per second.
_IDLE_CONNECTION_S = 60
_REQUEST_BYTES = 1 << 16


class Dashboard:
    """Serves the page at /, and /health and /metrics.

    `snapshot` is called on the server's thread. With no `port` it takes 5006, or a free one if that is busy.
    """

    def __init__(self, snapshot: Callable[[], Snapshot], host: str = "127.0.0.1", port: int | None = None) -> None:
        self._snapshot, self._host, self._port = snapshot, host, port
        self._thread: threading.Thread | None = None
        self._stop: Future[None] = Future()
        self._url = ""

    def start(self) -> str:
        """Start serving, and return the page's address once it answers."""
        if self._thread is None:
            listener = _listen(self._host, self._port)
            self._url, self._stop = _url(self._host, listener), Future()
            self._thread = threading.Thread(
                target=asyncio.run, args=(self._serve(listener),), name="qstream-dashboard", daemon=True
            )
            self._thread.start()
        return self._url

    def stop(self) -> None:
        """Frees the port. If the run has ended and a page is open, it first gives that page time to learn how."""
        if self._thread is not None:
            self._stop.set_result(None)
            self._thread.join()
            self._thread = None

    async def _serve(self, listener: socket.socket) -> None:
        watcher = Watcher(self._snapshot)
        server = HTTPServer(
            application(watcher, loopback_only=is_loopback(listener.getsockname()[0])),
            idle_connection_timeout=_IDLE_CONNECTION_S,
            body_timeout=_IDLE_CONNECTION_S,
            max_body_size=_REQUEST_BYTES,
        )
        server.add_socket(listener)
        await asyncio.wrap_future(self._stop)
        if watcher.has_ending_to_show():
            await asyncio.sleep(_LAST_POLL_S)
        server.stop()
        await server.close_all_connections()


def _listen(host: str, port: int | None) -> socket.socket:
    if port is not None and not 0 <= port <= 65535:
        raise InputError(f"there is no port {port}: give --dashboard-port a number from 1024 to 65535")
    try:
        # IPv4 first where a name has both, because that is where tunnels and published ports lead.
        family, *_, address = min(socket.getaddrinfo(host.strip("[]"), 0, type=socket.SOCK_STREAM))
        listener = socket.create_server((address[0], DEFAULT_PORT if port is None else port), family=family)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE and port is None:
            return _listen(host, 0)
        if code == errno.EADDRINUSE:
            raise InputError(
                f"port {port} on {host} is in use: choose another --dashboard-port, or leave it out to get a free one"
            ) from error
        raise InputError(
            f"the dashboard cannot listen on {host!r}, port {DEFAULT_PORT if port is None else port}: "
            f"{getattr(error, 'strerror', None) or error}. Give --dashboard-host an address of this machine, "
            "and --dashboard-port a number from 1024 to 65535"
        ) from error
    listener.setblocking(False)
    return listener


def _url(host: str, listener: socket.socket) -> str:
    address, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, host.strip("[]"))
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
