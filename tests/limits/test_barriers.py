"""How trials move a barrier, on a policy that keeps a known distance from it."""

import numpy as np
import pytest
from gymnasium.spaces import Box

from ctrl_agents.core.options import Options
from ctrl_agents.limits.prices import SPARE, Prices
from ctrl_agents.limits.stated import Limits, Trial


def first(mean=0.0, spread=1.0):
    return Prices.first(Limits.of(Options(obs_high=[2.0]), 1, Box(-1, 1)), np.array([mean]), np.array([spread]), 1.0)


def back_offs(overshoot, mishap_every):
    """One episode at a time. Each goes `overshoot` into the barrier, but now and then one is thrown over the limit."""
    prices, found = first(), []
    for episode in range(1, 100):
        least = prices.back_off - overshoot if episode % mishap_every else np.array([-0.5])
        prices.adapt(Trial(np.zeros(1), np.full((1, 1), 2.0), least[None], np.ones(1), np.zeros(1)))
        found.append(prices.back_off.item())
    return np.array(found)


@pytest.mark.parametrize("mishap_every", [1000, 30])
@pytest.mark.parametrize("overshoot", [0.05, 0.2])
def test_it_settles_where_the_spare_room_is_kept_and_does_not_wind_up(overshoot, mishap_every):
    found = back_offs(overshoot, mishap_every)
    assert found[-1] == pytest.approx(overshoot + SPARE, abs=0.01) and found.max() < overshoot + SPARE + 0.01


def test_first_data_that_stays_far_from_the_limit_does_not_make_the_barrier_thin():
    assert first(-1.0, 0.01).back_off == pytest.approx(first(-1.0, 1.0).back_off)
