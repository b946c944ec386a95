"""One way to compile kernels: on first use, with the GIL released, and cached on disk under a digest of their code.

Importing this package does not import Numba.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, update_wrapper
from typing import Any


class Compiler:
    """Tells when this process begins and ends compiling. Loading from the cache does not count."""

    def __init__(self) -> None:
        self.watchers: dict[str, Callable[[bool], None]] = {}  # each is told whether a compilation is under way
        self._depth = 0  # Numba compiles under one lock, but a kernel compiles those that it calls
        self._told = False

    def tell_user(self) -> None:
        """Say once why a first run is slow."""
        if not self._told:
            self._told = True
            logging.getLogger("qstream").info("Compiling for this machine: up to a minute, which later runs are spared")

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """Surrounds the compilation of one kernel."""
        self.tell_user()
        self._step(+1)
        try:
            yield
        finally:
            self._step(-1)

    def _step(self, change: int) -> None:
        before, self._depth = self._depth, self._depth + change
        if not (before and self._depth):
            for watcher in list(self.watchers.values()):
                watcher(self._depth > 0)


compiler = Compiler()


class Kernel:
    """Stands for Numba's dispatcher of `py_func`, which is made when Python or another kernel first uses it."""

    def __init__(self, py_func: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, py_func)
        self.py_func, self.options = py_func, options

    @cached_property
    def dispatcher(self) -> Any:
        from qstream.jit.dispatch import CachingDispatcher

        return CachingDispatcher(self.py_func, targetoptions={"nopython": True, "nogil": True, **self.options})

    @cached_property
    def _callee(self) -> Any:
        from qstream.jit.callees import CalleeDispatcher

        return CalleeDispatcher(self.py_func, {"nopython": True, "nogil": True, **self.options})

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when it compiles a caller."""
        return self._callee._numba_type_

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.dispatcher(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        # Numba asks for `targetoptions` when it compiles a caller.
        if name.startswith("__") or name == "dispatcher":
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` as `numba.njit` would with these `options`: write `@kernel` or `@kernel(fastmath=True)`.

    A kernel may use constants, other kernels and intrinsics of any module, and is compiled again when one changes.
    It may not use `numba.extending.overload`, since nothing leads from a function to its overloads.
    """
    return Kernel(function, options) if function else partial(Kernel, options=options)
