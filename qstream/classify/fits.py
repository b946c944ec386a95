"""Robust fits of a point source, a track and a starting track, in water and in ice, each from several starts."""

from typing import Any

import numpy as np

from qstream.classify.likelihood import (
    DIRECTION,
    KIND,
    LOSS,
    MEDIUM,
    POINT,
    SOURCE_ROWS,
    STARTING,
    TRACK,
    VERTEX,
    Hits,
    descend,
    explain,
)
from qstream.classify.runs import Runs
from qstream.classify.sensors import Floats, Singles

MOST_FITTED, ENOUGH_TO_CHOOSE = 128, 64  # This many modules go into a fit, and into the choice of its start.
STEPS = 5
POINT_STARTS, TRACK_STARTS, STARTING_AIMS = 2, 6, 12
TURNS = np.array([[5], [3]])  # By medium, the number of different directions about the line that a track starts in.


def fit_sources(hits: Hits, runs: Runs, line: Floats, radius_m: Floats) -> Singles:
    """The best sources, by row, event, medium and kind.

    Args:
        hits, runs: The hits, and which belong to each event.
        line: Each event's straight line fit, as the rows t₀, vertex and direction of a source.
        radius_m: Each event's size.
    """
    tried = descend(hits, _starts(line, radius_m), ENOUGH_TO_CHOOSE, STEPS, 300.0)
    chosen = np.stack([_best(tried[..., :POINT_STARTS]), _best(tried[..., POINT_STARTS:])], axis=-1)
    best = descend(hits, chosen, MOST_FITTED, STEPS, 4.0)
    return np.concatenate([best, _fit_starting(hits, runs, best)[..., None]], axis=-1)


def unit(vectors: np.ndarray) -> np.ndarray:
    """The direction of each vector, whose x, y and z lie along the first axis. One without length points up."""
    length = length_of(vectors)
    directions = np.where(length > 1e-9, vectors / np.maximum(length, 1e-9), 0)
    directions[2] += ~(length > 1e-9)
    return directions


def length_of(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors
    return np.sqrt(x * x + y * y + z * z)


def _starts(line: Floats, radius_m: Floats) -> Any:
    """The sources that the fits start from. They lie about the line, so that they turn with the event."""
    number = np.arange(POINT_STARTS + TRACK_STARTS)
    is_point, line, size = number < POINT_STARTS, line[..., None, None], radius_m[:, None, None]
    forward = x, y, z = line[DIRECTION]
    level = np.sqrt(x * x + y * y)
    east, north = (np.where(level > 1e-6, part / np.maximum(level, 1e-6), other) for part, other in ((x, 1), (y, 0)))
    sideways, upwards = np.array([-north, east, 0 * z]), np.array([-east * z, -north * z, level])
    # Light goes forward, so a point starts behind the hits. A string of hits says nothing of the side.
    back, side = 0.6 * size * number * is_point, np.where(is_point, 2 + 0.3 * size * number, 4)
    angle, turn = 2 * np.pi * (number - POINT_STARTS) / TURNS, 1.3 * (number > POINT_STARTS)

    starts = np.zeros((SOURCE_ROWS, len(radius_m), *angle.shape))
    starts[:LOSS], starts[KIND], starts[MEDIUM] = line, np.where(is_point, POINT, TRACK), np.arange(2)[:, None]
    starts[VERTEX] += side * sideways - back * forward
    starts[DIRECTION] = unit(forward + turn * np.sin(angle) * sideways + turn * np.cos(angle) * upwards)
    return starts


def _fit_starting(hits: Hits, runs: Runs, best: Singles) -> Singles:
    """A muon leaves the point along the track, or towards one of the hits that come earliest for the point."""
    weights, late = hits.table[4], explain(hits, best[..., POINT])[0]
    keys = np.where(weights > 0, weights * (late - 10) / (np.abs(late) + 30), np.inf)
    places = np.minimum(hits.offsets[:-1, None] + np.arange(STARTING_AIMS), hits.offsets[1:, None] - 1)
    earliest = np.stack([runs.order(own)[places] for own in keys], axis=1)
    aims = np.repeat(best[..., POINT, None], STARTING_AIMS, axis=-1)
    aims[KIND], aims[DIRECTION] = STARTING, unit(hits.table[:3, earliest] - aims[VERTEX])
    both = np.stack([_best(descend(hits, aims, MOST_FITTED)), aims[..., 0]], axis=-1)
    both[DIRECTION, ..., 1] = best[DIRECTION, ..., TRACK]
    return _best(descend(hits, both, MOST_FITTED, STEPS, 12.0))


def _best(sources: Singles) -> Singles:
    """The one with the least loss along the last axis."""
    least = np.where(np.isnan(sources[LOSS]), np.inf, sources[LOSS]).argmin(axis=-1)
    return np.take_along_axis(sources, least[None, ..., None], axis=-1)[..., 0]
