"""A steady rate from a count that moves in bursts."""

from collections import deque

_SPAN_S = 10.0
_FEWEST_STEPS = 3
_LONGEST_BEAT_S = 35.0  # Bursts that lie further apart are shown one by one.
_SHORTEST_SPAN_S = 1.0
_FADE_S = 4.0


class Rate:
    """A rate that is measured between changes of the count, so that it stays steady between two bursts.

    Regular bursts read as their mean rate. A burst after an idle time reads as a peak, and then as zero.
    """

    def __init__(self, now: float, count: int) -> None:
        self._start = (now, count)
        self._steps = deque([self._start])
        self._gap_s = 0.0  # seconds between the last two changes of the count

    def read(self, now: float, count: int) -> float:
        """The rate per second, given that the count stands at `count` at the time `now`."""
        steps = self._steps
        if count != steps[-1][1]:
            self._step(now, count)
        if len(steps) == 1:
            return 0.0
        span_s = steps[-1][0] - steps[0][0]
        beat_s = span_s / (len(steps) - 1)
        overdue_s = max(0.0, now - steps[-1][0] - beat_s - min(beat_s, _SPAN_S))
        # Once the next burst is overdue the count has stopped, and the rate falls away.
        rate = (count - steps[0][1]) / max(span_s, _SHORTEST_SPAN_S)
        return max(0.0, rate) * max(0.0, 1 - overdue_s / _FADE_S)

    def _step(self, now: float, count: int) -> None:
        steps, (then, before) = self._steps, self._steps[-1]
        if now - then > min(max(_SPAN_S, 2 * self._gap_s), _LONGEST_BEAT_S):  # The idle time is no part of this burst.
            steps.clear()
            steps.append((now - _SHORTEST_SPAN_S, before))
            self._start = steps[0]
        self._gap_s = now - then
        steps.append((now, count))
        if len(steps) > 2 and steps[0] == self._start and (len(steps) > _FEWEST_STEPS or self._gap_s > _SPAN_S):
            steps.popleft()  # Nobody knows how long the first step took.
        while len(steps) > _FEWEST_STEPS and steps[-1][0] - steps[1][0] > _SPAN_S:
            steps.popleft()
