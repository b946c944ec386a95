"""What the stream asks of a cluster, and one that works in this process."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar, cast

from qstream.cluster.held import Held, Pickled, Recipe, Slot, perform

T = TypeVar("T")
N = TypeVar("N")


class Workers(ABC):
    """Runs calls, whose arguments are pickled at once and may hold `Held` values anywhere inside.

    Each call has a `name`, which Dask's dashboard shows. Calls with a higher `priority` go first.
    """

    threads = 1

    @abstractmethod
    async def compute(self, name: str, function: Callable[..., T], *args: Any, priority: int = 0) -> T:
        """The result of `function(*args)`."""

    @abstractmethod
    async def hold(
        self, name: str, function: Callable[..., tuple[T, N]], *args: Any, priority: int = 0, home: Any = None
    ) -> tuple[Held[T], N]:
        """Call a function that returns a value and a small note. The value stays on the workers.

        If it is lost, the call is repeated, so it must always give the same value. Calls with the same `home` go to
        the same worker.
        """

    @abstractmethod
    async def fetch(self, held: Held[T]) -> T:
        """The value that `held` stands for."""

    def send(self, value: T) -> Held[T]:
        """A copy of `value` as it is now. It goes straight to a worker when a call first needs it."""
        return Held(Slot(Pickled(value)))

    def fall_back(self, held: Held[T], remake: Callable[[], Awaitable[Held[T]]]) -> None:
        """If `held` is lost, and repeating its call raises a `QstreamError`, await `remake` for the same value."""
        held.slot.remake = remake

    async def anchor(self, held: Held[Any]) -> None:
        """Keep a copy of the `held` value here in the place of its call, whose arguments are larger."""
        held.slot.origin = Pickled(await self.fetch(Held(held.slot)))


class ThisProcess(Workers):
    """Runs each call at once, on the event loop. It serves rehearsals and experiments that are over in seconds."""

    async def compute(self, name: str, function: Callable[..., T], *args: Any, priority: int = 0) -> T:
        recipe = Recipe.of(name, partial(function, *args))
        return perform(recipe.call, *(slot.origin for slot in recipe.needs))

    async def hold(
        self, name: str, function: Callable[..., tuple[T, N]], *args: Any, priority: int = 0, home: Any = None
    ) -> tuple[Held[T], N]:
        value, note = await self.compute(name, function, *args)
        return self.send(value), note

    def send(self, value: T) -> Held[T]:
        return Held(Slot(cast("Pickled", value)))  # It stays in this process, so it is not pickled.

    async def fetch(self, held: Held[T]) -> T:
        return held.pick(held.slot.origin)
