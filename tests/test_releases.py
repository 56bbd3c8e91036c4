"""Calls that ran on each release. They are never to be changed: a failure here is a broken promise."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box

from ctrl_agents import PhiBEQ, QLearning, ReplayBuffer, SetPoints, Transitions, collect, evaluate, load, policy_value
from ctrl_envs import LQREnv
from helpers import result, tank_frame

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
SMALL = ["data.size=2000", "eval.episodes=2", "baselines=[]", "hydra.run.dir=out"]


class TestFirstRelease:
    @pytest.mark.parametrize("key", ["steps=200", "checkpoint.every=50", "eval.stop_at=0", "data.noise=0.1"])
    def test_keys_with_no_effect(self, call, tmp_path, key):
        assert "has no effect" in call("ctrl-train", key, *SMALL)
        assert result(tmp_path / "out")["agents"]["phibe_q"]["gain_error"] < 1e-3

    def test_python(self, tmp_path):
        env = LQREnv()
        data = collect(
            env, 1000, seed=0, buffer=(buffer := ReplayBuffer(1000, env.observation_space, env.action_space, 0.1))
        )
        data = Transitions(data.obs, data.action, data.reward_rate, data.next_obs, 0.1, None)
        PhiBEQ(env, head="linear", diffusion="raw", order=1, max_handling="exact").fit(data).save(tmp_path / "a")
        agent = load(tmp_path / "a", env)
        assert len(buffer) == 1000 and agent.predict(np.ones(1), deterministic=True)[0] < 0
        assert evaluate(agent, env, 2).mean < 0 and policy_value(agent, data).estimate < 0
        assert QLearning(gym.make("CartPole-v1"), hidden_sizes=[8], seed=0).learn(300).num_timesteps == 300


class TestSecondRelease:
    def test_python(self):
        data = Transitions.from_dataframe(tank_frame(), time="t", obs="y", action="u", reward=SetPoints(55))
        spaces = {"observation_space": Box(0, 100), "action_space": Box(0, 100), "dt": 2.0}
        agent = PhiBEQ(**spaces, tracking=True, speed=0.5, batch_size=64, exploration=0.0).fit(data)
        agent.set_points = 56
        agent.reset()
        agent.observe([55.0], agent.act([55.0], deterministic=True), 0.0, [55.1], False, dt=2.0)
        assert agent.check.passed and agent.check.gain_margin > 1.5 and len(agent.buffer) == 1
        assert agent.state_space().D.shape == (1, 3) and agent.columns.obs == ["y"]
        assert PhiBEQ(**spaces, gamma=0.99, memory=True, head="mlp").fit(data, 5).has_memory
