"""How trials move a barrier, on a policy that keeps a known distance from it."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy.stats import norm

from ctrl_agents import Transitions
from ctrl_agents.core.options import Options
from ctrl_agents.limits.prices import BREACHES, SPARE, Prices, rare_margin
from ctrl_agents.limits.stated import Limits, Trial


def first(spread=1.0, reward_spread=1.0):
    return Prices.first(Limits.of(Options(obs_high=[2.0]), 1, Box(-1, 1)), np.array([spread]), reward_spread)


def back_offs(overshoot, mishap_every):
    """One episode at a time. Each goes `overshoot` into the barrier, but now and then one is thrown over the limit."""
    prices, found = first(), []
    for episode in range(1, 100):
        least = prices.back_off - overshoot if episode % mishap_every else np.array([-0.5])
        prices.adapt(Trial(np.zeros(1), np.full((1, 1), 2.0), least[None], np.ones(1), np.zeros(1)))
        found.append(prices.back_off.item())
    return np.array(found)


@pytest.mark.parametrize("mishap_every", [1000, 30])
@pytest.mark.parametrize("overshoot", [0.05, 0.1, 0.2])
def test_it_settles_where_the_spare_room_is_kept_and_does_not_wind_up(overshoot, mishap_every):
    found = back_offs(overshoot, mishap_every)
    assert found[-1] == pytest.approx(overshoot + SPARE, abs=0.01) and found.max() < overshoot + SPARE + 0.01


@pytest.mark.parametrize("episodes", [24, 100, 1000])
def test_few_normal_episodes_pass_the_rare_margin_however_few_it_comes_from(episodes):
    margins = np.random.default_rng(0).normal(size=(episodes, 400))
    assert BREACHES / 3 < norm.cdf(rare_margin(margins)).mean() < 0.01


@pytest.mark.parametrize("misjudged", [0.01, 20.0])
def test_a_warm_up_that_misjudges_the_spreads_is_forgotten(misjudged):
    rng = np.random.default_rng(0)
    obs = rng.normal(size=(2000, 1))
    data = Transitions(obs=obs, action=obs, reward_rate=rng.normal(size=2000), next_obs=obs, dt=0.1)
    prices, right = first(misjudged, misjudged), first()
    prices.follow(data)
    assert prices.spreads == pytest.approx(right.spreads, rel=0.05)
    assert prices.heights == pytest.approx(right.heights, rel=0.05)


def test_a_barrier_rises_all_the_way_to_its_limit_and_is_bounded_beyond():
    prices = first()
    far, near, at, beyond, lost = prices.penalty(np.array([[0.0], [1.9], [2.0], [2.1], [1e9]]), None)
    assert 0 == far < near < at == prices.heights[0] < beyond < lost <= 3 * at


def test_a_few_starts_that_no_barrier_moves_do_not_widen_it_without_end():
    prices, ones = first(), np.ones(200)
    for _ in range(10):
        least = np.r_[np.full(3, -0.1), np.full(197, prices.back_off.item())]
        prices.adapt(Trial(ones, 2 * ones[:, None], least[:, None], ones, 0 * ones))
    assert prices.back_off < 1.5 * first().back_off


def test_a_system_at_rest_with_a_constant_reward_keeps_its_barrier():
    prices, still = first(), np.zeros((100, 1))
    prices.follow(Transitions(obs=still, action=still, reward_rate=np.full(100, 0.1), next_obs=still, dt=0.1))
    assert prices.heights == first().heights and prices.spreads > 0
