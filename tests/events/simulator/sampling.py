from qstream.events.batch import EventBatch
from qstream.events.sensors import merge_sensors


def simulate(simulator, count, start=0, merge=False):
    batches, found = [], 0
    for batch in simulator.events(start):
        batches.append(merge_sensors(batch) if merge else batch)
        found += len(batch)
        if found >= count:
            return EventBatch.concat(batches).slice(0, count)
