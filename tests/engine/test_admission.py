"""The quick way for orderly ticks must leave what the full rules would."""

import numpy as np
import pytest

from rtvol.base.times import FOREVER, HOUR, SECOND
from rtvol.config.settings import settings_of
from rtvol.engine.admission import ENDED, Admission
from rtvol.ticks.batch import MARK, Ticks

START = 1_772_461_800 * SECOND


def state_after(ticks, instant):
    """With no instant to wait for, every tick goes by the full rules."""
    settings = settings_of({"symbols": ["A", "B", "C"], "skew": {"C": "20ms"}})
    (admission := Admission(settings)).add(["A", "B", "C"])
    _, why = admission.admit(ticks, np.array([0, 1, 2, -1]), (0, 0), instant, settings.hours.table(None))
    admission.clock["recheck"] = 0
    assert why == ENDED
    saved = admission.save()
    return saved["clock"].tolist(), saved["symbols"].tolist(), saved["queues"]["columns"][0].tolist()


@pytest.mark.parametrize("seed", range(40))
def test_orderly_runs_among_faults_change_nothing(seed):
    rng, count = np.random.default_rng(seed), 20 + 60 * seed
    ts = START + np.cumsum(rng.choice([0, 1, 50, 400, 3000], count, p=[0.2, 0.2, 0.4, 0.19, 0.01])) * 10**6
    symbols, prices = rng.choice(4, count, p=[0.5, 0.3, 0.19, 0.01]), np.where(rng.random(count) < 0.01, -1.0, 100.0)
    for first in rng.integers(0, count, count // 100):
        faulty = slice(first, first + rng.choice([1, 3, 30]))
        ts[faulty] += rng.choice([-60, -3, -1, 1, 5, 600]) * SECOND * (symbols[faulty] <= rng.integers(3))
    ticks = Ticks.of(ts, symbols, prices, ["A", "B", "C", "other"])
    # A source that has come no further than the start keeps any instant from passing.
    ticks.marks = np.array([(0, (START - HOUR) * (seed % 2), START - HOUR)], MARK)
    assert state_after(ticks, START + 1000 * HOUR) == state_after(ticks, FOREVER)
