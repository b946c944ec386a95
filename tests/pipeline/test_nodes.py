import asyncio
from contextlib import suppress

import pytest
from streamz import Stream

from qstream.concurrency import SerialExecutor, Supervisor
from qstream.flow import nodes  # noqa: F401


def in_loop(scenario):
    async def main():
        tasks = Supervisor()
        try:
            return await asyncio.wait_for(scenario(tasks, Stream(asynchronous=True)), 20)
        finally:
            await tasks.close()

    return asyncio.run(main())


def overlap(stream, step, tasks):
    return stream.map(tasks.started(step)).buffer(0).awaited(tasks)


def test_overlap_keeps_the_order_although_later_items_finish_first():
    async def scenario(tasks, source):
        last_began, seen = asyncio.Event(), asyncio.Queue()

        async def square(number):
            if number == 4:
                last_began.set()
            await last_began.wait()
            return number**2

        overlap(source, square, tasks).sink(tasks.guarded(seen.put))
        for number in range(5):
            await source.emit(number)
        return [await seen.get() for _ in range(5)]

    assert in_loop(scenario) == [0, 1, 4, 9, 16]


def test_batch_gathers_while_downstream_is_busy_and_loses_no_tail():
    async def scenario(tasks, source):
        seen, free = asyncio.Queue(), asyncio.Event()

        async def slow(items):
            await seen.put(items)
            await free.wait()

        source.batch_when(lambda waiting: waiting[:3], tasks).sink(tasks.guarded(slow))
        await source.emit(0)
        batches = [await seen.get()]
        for number in range(1, 5):
            await source.emit(number)
            await asyncio.sleep(0.03)
        assert seen.empty()
        free.set()
        return [*batches, await seen.get(), await seen.get()]

    assert in_loop(scenario) == [[0], [1, 2, 3], [4]]


@pytest.mark.parametrize("place", ["overlap", "after overlap", "take", "after batch"])
def test_an_error_anywhere_reaches_the_supervisor_and_no_log(place, caplog):
    def fail_at(here):
        async def step(item):
            if here == place:
                raise OSError(here)
            return item

        return step

    def take(waiting):
        if place == "take":
            raise OSError(place)
        return list(waiting)

    async def scenario(tasks, source):
        steps = overlap(overlap(source, fail_at("overlap"), tasks), fail_at("after overlap"), tasks)
        steps.batch_when(take, tasks).sink(tasks.guarded(fail_at("after batch")))
        await source.emit(1)
        return await tasks.failure

    assert str(in_loop(scenario)) == place
    assert not caplog.records


def test_a_lane_does_not_hang_on_stop_iteration():
    async def scenario(tasks, source):
        lane = SerialExecutor("test")
        with pytest.raises(RuntimeError, match="StopIteration"):
            await lane(next, iter([]))
        lane.close()

    in_loop(scenario)


def test_closing_ends_a_task_that_has_swallowed_its_cancellation():
    async def scenario(tasks, source):
        async def watch():
            with suppress(asyncio.CancelledError):
                await asyncio.Future()
            await asyncio.Future()

        task = tasks.spawn(watch())
        await asyncio.sleep(0)
        await tasks.close()
        return task.cancelled()

    assert in_loop(scenario)
