"""One way to compile kernels: cached on disk, with the GIL released."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class Compiler(event.Listener):
    """Tells when this process begins and ends compiling. Loading from the cache is no compile event."""

    def __init__(self) -> None:
        self.watchers: dict[str, Callable[[bool], None]] = {}  # each is told whether a compilation is under way
        self._depth = 0  # Numba compiles under one lock, but a kernel compiles those that it calls
        self._told = False

    def tell_user(self) -> None:
        """Say once why a first run is slow."""
        if not self._told:
            self._told = True
            logging.getLogger("qstream").info("Compiling for this machine: up to a minute, which later runs are spared")

    def on_start(self, event: event.Event) -> None:
        self.tell_user()
        self._step(+1)

    def on_end(self, event: event.Event) -> None:
        self._step(-1)

    def _step(self, change: int) -> None:
        before, self._depth = self._depth, self._depth + change
        if not (before and self._depth):
            for watcher in list(self.watchers.values()):
                watcher(self._depth > 0)


compiler = Compiler()
event.register("numba:compile", compiler)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` of `function` with these `options`, as `@kernel` or `@kernel(fastmath=True)`.

    Numba's cache watches only a kernel's own file: after editing a kernel that another file calls, delete __pycache__.
    """

    def compile_lazily(target: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(target)
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return numba.njit(nogil=True, **options)(target)

    return compile_lazily(function) if function else compile_lazily
