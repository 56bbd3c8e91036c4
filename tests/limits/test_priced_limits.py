"""A budget and limits on the state, judged on the true system."""

import copy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from scipy.signal import lfilter

from ctrl_agents import DataWarning, PhiBEQ, QLearning, SetPoints, Transitions, collect, evaluate, load
from ctrl_agents.cli.report import write_report
from ctrl_agents.limits.prices import Prices
from ctrl_envs import DoubleWellEnv, NoisyFeedback, OscillatorEnv, SDEEnv
from helpers import for_log, result

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
SMALL = {"hidden_sizes": [32, 32], "batch_size": 128, "seed": 0}


def lag(start=0.0):
    """Earns its state, which follows the action."""
    arguments = {"region": ([-1], [1]), "start": ([start], [start]), "dt": 0.1, "duration": 5.0, "discount_rate": 1.0}
    return SDEEnv(lambda s, a: 3 * (a - s), 0.05, lambda s, a: s[:, 0], action_space=Box(-1, 1), **arguments)


class Fuel(gym.Wrapper):
    """Costs a² in a unit of time. So with a budget of 1.25 the best action is 0.5, which earns about 2.3."""

    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, {"cost": 0.1 * float(action[0]) ** 2}


@pytest.mark.parametrize("form", ["q_network", pytest.param("actor", marks=pytest.mark.slow)])
def test_it_earns_what_it_can_within_a_budget(form):
    agent = PhiBEQ(Fuel(lag()), cost_limit=1.25, form=form, **SMALL).learn(8000)
    score = evaluate(agent, Fuel(lag()))
    assert score.cost <= 1.25 and score.mean > 1.3 and agent.logger.latest["rollout/total_cost"] > 100
    twin = copy.deepcopy(agent)
    assert twin._online.metrics() == agent._online.metrics() and twin.cost_limit == 1.25
    assert twin._progress.learner.hyper.prices.cost_price == agent.logger.latest["limits/cost_price"]


@pytest.mark.slow
def test_a_budget_from_a_log_and_its_verdict():
    data = collect(Fuel(lag()), 1500, NoisyFeedback(lambda s: 0 * s + 0.2, 0.3, 0.3), seed=0)
    agent = QLearning(lag(), cost_limit=1.25, learning_rate=3e-3, **SMALL).fit(data, 3000)
    score = evaluate(agent, Fuel(lag()))
    assert agent.check.passed and score.cost <= 1.3 and score.mean > 1.5 * agent.check.logged_return
    assert agent.check.limits["expected"]["cost"] == pytest.approx(score.cost, abs=0.2) and "should cost" in str(
        agent.check
    )


def test_a_limit_on_the_state_from_independent_rows(call, tmp_path):
    keys = "env=double_well", "data.size=20000", "steps=1500", "baselines=[]", "hydra.run.dir=out"
    assert "break a limit" in call("ctrl-train", *keys, "agent.obs_high=[1.2]")
    assert "break a limit" in write_report(tmp_path / "out").read_text()
    env, agent = DoubleWellEnv(), load(tmp_path / "out/agent.safetensors")
    env.start = np.array([[-2.0], [0.5]])
    score = evaluate(agent, env)
    assert score.breaches < 0.05 and score.mean > -6  # the free optimum breaks it in nine episodes of ten
    assert 0.15 < result(tmp_path / "out")["agents"]["phibe_q"]["breaches"] < 0.3  # those that begin beyond it


def test_a_limit_on_the_state_online():
    agent = PhiBEQ(lag(), obs_high=0.5, **SMALL).learn(4000)
    score = evaluate(agent, lag())
    assert score.breaches <= 0.01 and score.mean > 1.2 and "rollout/breaches" in agent.logger.latest


@pytest.mark.parametrize(
    "limits", [{"obs_high": [1.5, np.inf], "obs_low": [None, -3]}, {"action_rate": np.inf, "obs_high": [np.inf, 2]}]
)
def test_an_agent_whose_limits_leave_some_sides_open_is_saved_and_goes_on(limits, tmp_path):
    agent = PhiBEQ(OscillatorEnv(), hidden_sizes=[8], learning_starts=200, seed=0, **limits).learn(220)
    agent.save(tmp_path / "agent")
    loaded, obs = load(tmp_path / "agent", env=OscillatorEnv()), agent.buffer.view().obs
    assert loaded.settings == agent.settings and loaded.obs_high == limits["obs_high"]
    assert np.array_equal(loaded.act(obs, True), agent.act(obs, True))
    assert loaded.learn(220).num_updates > agent.num_updates


def test_a_limit_that_cannot_be_met_is_said():
    with pytest.warns(DataWarning, match="not kept.*observation 0 is below its limit of 2"):
        PhiBEQ(lag(), obs_low=2, **SMALL).learn(600)
    data = collect(lag(), 1000, NoisyFeedback([[0.3]], 0.3, 0.3), trajectories=True, seed=0)
    with pytest.warns(DataWarning, match="keeps the limits|cannot vouch"):
        assert not PhiBEQ(lag(), obs_low=2, force=True, **SMALL).fit(data, 200).check.passed


def test_costs_in_files_and_in_observe(tmp_path):
    frame = pd.DataFrame({"x": np.arange(5.0), "u": [1, 2, 1, 3, 1], "r": 0.0, "c": [1, 3, 5, 9, 0]})
    columns = {"dt": 2.0, "obs": "x", "action": "u", "reward": "r", "cost": "c"}
    Transitions.from_dataframe(frame, **columns, subsample=2).save(tmp_path / "a")
    assert Transitions.from_file([tmp_path / "a"] * 2).cost_rate.tolist() == [2, 7, 2, 7]
    assert Transitions.from_dataframe(frame, **columns, reward_is_rate=False).subsampled(2).cost_rate.tolist() == [
        1,
        3.5,
    ]
    agent = PhiBEQ(lag(), cost_limit=1)
    with pytest.raises(ValueError, match="no cost"):
        agent.observe([0], [0], 0, [0], False)
    agent.observe([[0], [1]], [[0], [0]], [0, 0], [[0], [1]], [False] * 2, [False] * 2, cost=[0.5, 0.1])
    assert agent.buffer.transitions().cost_rate == pytest.approx([5, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "linear", "obs_high": 1}, "linear head cannot keep"),
        ({"tracking": True, "cost_limit": 1}, "cannot keep cost_limit"),
        ({"obs_low": 1, "obs_high": 0}, "must be below"),
        ({"obs_low": [0, 0]}, "each of the 1 observations"),
        ({"action_rate": 0}, "cannot be kept"),
        ({"obs_high": float("nan")}, "cannot be kept"),
        ({"cost_limit": 1}, "cost_limit needs trajectories"),
        ({"action_rate": 1}, "action_rate needs trajectories"),
    ],
)
def test_what_cannot_be_kept_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PhiBEQ(lag(), **options).fit(collect(lag(), 300, seed=0), 1)


@pytest.mark.parametrize("limits", [{}, {"obs_high": 55.1}, {"obs_high": 55.1, "action_rate": 0.5}])
def test_a_tracking_controller_keeps_its_limits_through_a_step(limits):
    rng, plant = np.random.default_rng(0), ([0, 0, 0, 0, 0.01], np.poly([0.9, 0.8]))
    valve = np.repeat(rng.uniform(20, 80, 40), 30)
    frame = pd.DataFrame({"y": 45 + lfilter(*plant, valve - 50) + rng.normal(0, 0.005, 1200), "u": valve})
    data = Transitions.from_dataframe(frame, dt=1.0, obs="y", action="u", reward=SetPoints(45))
    agent, inputs, outputs = for_log(data, 0, 100, tracking=True, speed=2, **limits).fit(data), [], [45.0]
    agent.reset(action=50)
    agent.set_points = 55
    for _ in range(400):
        inputs.append(agent.act([outputs[-1]])[0] - 50)
        outputs.append(45 + lfilter(*plant, [*inputs, 0])[-1])
    assert agent.check.passed and outputs[-1] == pytest.approx(55, abs=0.1) and (max(outputs) <= 55.1) == bool(limits)
    assert np.abs(np.diff(inputs, prepend=0)).max() <= limits.get("action_rate", 100)


def test_under_a_limit_on_the_state_two_episodes_in_three_have_no_bursts(monkeypatch):
    monkeypatch.setattr("ctrl_agents.training.schedule.EXPLORATION_UPDATES", 1)
    env = DoubleWellEnv(discrete=True, duration=2.0)
    agent, strays = PhiBEQ(env, obs_high=5.0, exploration=0.8, **SMALL).learn(800), []
    for _ in range(7):
        (obs, _), is_over, count = env.reset(), False, 0
        while not is_over:
            action = agent.act(obs)
            count += action != agent.predict(obs, deterministic=True)[0]
            next_obs, reward, _, is_over, _ = env.step(action)
            agent.observe(obs, action, reward, next_obs, False, is_over)
            obs = next_obs
        strays.append(count)
    assert np.count_nonzero(strays[1:]) == 2


@pytest.mark.parametrize(("form", "share"), [("q_network", 2 / 3), ("actor", 1.0)])
def test_every_episode_without_bursts_moves_the_barrier(form, share, monkeypatch):
    monkeypatch.setattr("ctrl_agents.training.schedule.EXPLORATION_UPDATES", 1)
    monkeypatch.setattr("ctrl_agents.training.trainer.Trainer.ANALYSE_EVERY", 1)
    env, judged = DoubleWellEnv(dt=0.1, duration=1.0), []
    agent = PhiBEQ(env, obs_high=5.0, form=form, hidden_sizes=[4], learning_starts=200, seed=0).learn(300)
    monkeypatch.setattr(Prices, "_adapt_barriers", lambda _, trial, pace: judged.extend(trial.time))
    agent.learn(300)
    assert len(judged) == pytest.approx(30 * share, abs=4)
