"""Values that stay on the workers, and calls that take them as arguments."""

import pickle
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")
_needed: ContextVar[list["Slot"]] = ContextVar("needed")  # by the call that is being pickled
_given: ContextVar[tuple[Any, ...]] = ContextVar("given")  # to the call that is being unpickled


class Pickled:
    """A value that Dask moves as plain bytes, and that each worker unpickles only once."""

    def __init__(self, value: Any) -> None:
        self.data = np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self.data.data)

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data}

    def __sizeof__(self) -> int:
        return len(self.data)


@dataclass(frozen=True)
class Recipe:
    """A call as it was when it was made, so that repeating it gives the same result."""

    name: str
    call: Pickled
    needs: tuple["Slot", ...]
    priority: int = 0
    home: Any = None  # calls with the same home go to the same worker

    @classmethod
    def of(cls, name: str, call: Callable[[], Any], priority: int = 0, home: Any = None) -> "Recipe":
        """Pickle the `call`, and note each `Held` anywhere inside it."""
        needs: list[Slot] = []
        token = _needed.set(needs)
        try:
            return cls(name, Pickled(call), tuple(needs), priority, home)
        finally:
            _needed.reset(token)


@dataclass(eq=False)
class Slot:
    """Where a value lies now, and how to get it there again if that worker is lost."""

    origin: Recipe | Pickled
    future: Any = None  # Dask's, while the value is thought to be on a worker
    worker: str | None = None
    restoring: Any = field(default=None, repr=False)  # the task that is putting it there
    remake: Callable[[], Awaitable["Held[Any]"]] | None = None  # another way, if repeating the call is refused


@dataclass(frozen=True)
class Held(Generic[T]):
    """Stands for a value on the workers. Anywhere inside a call's arguments, it arrives as that value.

    Tasks must not change the value, since it may be used again.
    """

    slot: Slot
    path: tuple[int, ...] = ()

    def item(self, index: int) -> "Held[Any]":
        """One item of a held list or tuple."""
        return Held(self.slot, (*self.path, index))

    def pick(self, whole: Any) -> T:
        """This value, out of the `whole` that its slot holds."""
        return _pick(whole, self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        needs = _needed.get()
        if self.slot not in needs:
            needs.append(self.slot)
        return _given_value, (needs.index(self.slot), self.path)


def perform(call: Pickled, *given: Any) -> Any:
    """On a worker: the result of a recipe's `call`, `given` the values of its needs."""
    token = _given.set(given)
    try:
        function = pickle.loads(call.data.data)
    finally:
        _given.reset(token)
    return function()


def _given_value(place: int, path: tuple[int, ...]) -> Any:
    return _pick(_given.get()[place], path)


def _pick(whole: Any, path: tuple[int, ...]) -> Any:
    value = whole.value if isinstance(whole, Pickled) else whole
    for index in path:
        value = value[index]
    return value
