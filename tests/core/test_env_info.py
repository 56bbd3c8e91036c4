from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import MaxAndSkipObservation

from ctrl_agents import PhiBEQ, collect, evaluate, load
from ctrl_agents.core.env_info import own_dt, step_limit
from ctrl_envs import LQREnv

RepeatAction = getattr(gym.wrappers, "RepeatAction", MaxAndSkipObservation)  # which older releases lack


class Stating(gym.Wrapper):
    def __init__(self, env, dt):
        super().__init__(env)
        self.dt = dt


class Suite(gym.Env):
    """States its step as dm_control does."""

    observation_space = action_space = gym.spaces.Box(-1, 1)
    _step_limit = 1000.0

    def dt(self):
        return 0.025


def pendulum():
    return gym.make("Pendulum-v1")


@pytest.mark.parametrize(
    ("make", "dt", "steps"),
    [
        (pendulum, 0.05, 200),
        (lambda: RepeatAction(pendulum(), 4), 0.2, 50),
        (lambda: MaxAndSkipObservation(RepeatAction(pendulum(), 2), 5), 0.5, 20),
        (lambda: RepeatAction(Stating(pendulum(), 0.1), 2), 0.2, 50),
        (lambda: Stating(RepeatAction(pendulum(), 4), 0.2), 0.2, 50),
        (Suite, 0.025, 1000),
    ],
)
def test_the_step_is_the_one_that_the_agent_sees(make, dt, steps):
    for env in (make(), SyncVectorEnv([make] * 2)):
        assert (own_dt(env), step_limit(env)) == pytest.approx((dt, steps))


def test_the_step_of_workers():
    envs = AsyncVectorEnv([lambda: RepeatAction(pendulum(), 4)] * 2)
    assert own_dt(envs) == pytest.approx(0.2)
    envs.close()
    with pytest.raises(ValueError, match="differ in dt"):
        own_dt(SyncVectorEnv([partial(LQREnv, dt=dt) for dt in (0.1, 0.2)]))


@pytest.mark.skipif(RepeatAction is MaxAndSkipObservation, reason="this Gymnasium has no RepeatAction")
def test_a_repeated_action_gives_the_true_gain_and_interval():
    env = RepeatAction(LQREnv(A=-0.5, B=1, dt=0.005, duration=1), 4)
    agent = PhiBEQ(env, head="linear", seed=0).fit(collect(env, 500, seed=0))
    assert agent.linear_policy()[0] == pytest.approx(env.unwrapped.problem().optimal_gain(), rel=0.03)
    assert evaluate(agent, RepeatAction(env, 2), 1).control_dt == pytest.approx(0.04)


def test_load_takes_the_agents_own_narrow_integers(tmp_path):
    env = gym.make("CartPole-v1")
    env.action_space.dtype = np.dtype(np.int32)
    PhiBEQ(env).save(tmp_path / "a")
    assert load(tmp_path / "a", env).act(env.reset()[0]).dtype == np.int32
