import pytest

from qstream.pipeline.rates import Rate


@pytest.mark.parametrize("burst_every", [1, 4, 30])
def test_bursts_read_as_their_mean_rate_and_a_stop_as_zero(burst_every):
    rate = Rate(0, 0)
    readings = [rate.read(now, 50 * burst_every * (min(now, 120) // burst_every)) for now in range(200)]
    assert readings[60:120] == pytest.approx([50] * 60)
    assert readings[-1] == 0


def test_a_slow_start_is_soon_forgotten():
    rate = Rate(0, 0)
    assert [rate.read(now, 50 * max(0, now - 8)) for now in range(13)][-1] == pytest.approx(50)


@pytest.mark.parametrize("idle_s", [15, 120, 7200])
@pytest.mark.parametrize("steps", [1, 8], ids=["at once", "over 4 s"])
def test_each_burst_after_an_idle_time_reads_as_a_peak_and_then_as_zero(idle_s, steps):
    rate, now, count = Rate(0, 0), 0, 0
    for wait_s in (idle_s, 120, 120):
        now += wait_s
        readings = [rate.read(now + tick / 2, count + 300 * min(tick + 1, steps) // steps) for tick in range(24)]
        count += 300
        assert max(readings) >= 60 and readings[-1] == 0
