"""A reward that lies at its lowest in most rows."""

import gymnasium as gym
import numpy as np
import pytest

from ctrl_agents import PhiBEQ
from ctrl_agents.analysis.blank_reward import is_sparse

SMALL = {"seed": 0, "hidden_sizes": [32], "batch_size": 32, "learning_starts": 300}


class Beacon(gym.Env):
    """A point goes round in 20 steps, whatever the action, and earns on 4 of them. At first it earns only `faint`."""

    observation_space = gym.spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, action_space, faint, floor=0.0):
        self.action_space, self.faint, self.floor, self.steps = action_space, faint, floor, 0

    def reset(self, *, seed=None, options=None):
        return np.array([np.cos(np.pi * self.steps / 10), np.sin(np.pi * self.steps / 10)]), {}

    def step(self, action):
        reward = self.floor + (self.steps % 20 < 4) * (self.faint if self.steps < 400 else 1.0)
        self.steps += 1
        return self.reset()[0], reward, False, False, {}


@pytest.mark.parametrize("seed", range(5))
def test_sparseness_is_free_of_units_and_takes_tails_for_nothing(seed):
    rng = np.random.default_rng(seed)
    x, size, shift = rng.uniform(-1, 1, 500), 10 ** rng.uniform(-6, 6), rng.normal()
    assert is_sparse(size * (shift + (x > 0.5))) and is_sparse(size * np.exp(-((x / 0.05) ** 2)))
    assert not is_sparse(size * (shift + x**2)) and not is_sparse(size * (shift - (x > 0.5)))


def test_one_action_gets_the_actor_though_random_play_meets_the_reward():
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: float(reward > -3))
    agent = PhiBEQ(env, **SMALL | {"learning_starts": 1000}).learn(1002)
    assert 0 < (agent.buffer.view().reward_rate[:250] > 0).mean() < 0.5 and agent.form == "actor"


def value_error(faint, floor):
    env = Beacon(gym.spaces.Box(-1, 1, (1,)), faint, floor)
    agent = PhiBEQ(env, dt=1.0, gamma=0.5, buffer_size=500, **SMALL).learn(1800)
    phases, ahead = np.arange(20), np.arange(60)
    exact = (floor + ((phases[:, None] + ahead) % 20 < 4)) @ 0.5**ahead
    return np.abs(agent.value(np.c_[np.cos(np.pi * phases / 10), np.sin(np.pi * phases / 10)]) - exact).mean()


@pytest.mark.parametrize(("faint", "floor"), [(1e-25, 0.0), (1e-4, -0.5)])
def test_values_are_learned_however_faint_the_first_rewards_were(faint, floor):
    assert value_error(faint, floor) < 0.2


def test_they_are_not_learned_in_the_first_units(monkeypatch):
    monkeypatch.setattr("ctrl_agents.training.online.OUTGROWN", np.inf)
    assert value_error(1e-4, -0.5) > 0.35


def test_a_single_hit_in_many_rows_does_not_begin_the_run_over_and_over(monkeypatch):
    monkeypatch.setattr("ctrl_agents.training.online.PEAK", 2)
    monkeypatch.setattr("ctrl_agents.training.online.OUTGROWN", 4)
    agent = PhiBEQ(Beacon(gym.spaces.Discrete(2), 1e-9), dt=1.0, gamma=0.5, **SMALL).learn(401)
    obs = np.array([1.0, 0.0])
    for _ in range(800):
        agent.observe(obs, 0, 0.0, obs, False, False)
        agent.update()
    assert 0 < agent._progress.trainer.inherited < 500
