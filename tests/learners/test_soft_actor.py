"""Several coupled actions online."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from ctrl_agents import DataWarning, PhiBEQ, QLearning, Transitions, load
from ctrl_agents.analysis.time_scales import typical_time
from ctrl_agents.heads.readouts import Standardise
from ctrl_agents.training.trainer import Trainer
from ctrl_envs import LQREnv, SDEEnv


def two_joints(dt=0.05):
    """The best actions are (s₀, −s₁), at a peak that is not quadratic."""

    def reward(s, a):
        return np.exp(-2 * ((a - s * [1, -1]) ** 2).sum(axis=1))

    return SDEEnv(
        lambda s, a: -2 * s + 0.1 * a,
        0.8,
        reward,
        action_space=Box(-1, 1, (2,)),
        region=([-1, -1], [1, 1]),
        dt=dt,
        duration=5,
    )


def test_it_finds_the_peak():
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 2))
    agent = PhiBEQ(two_joints(), seed=0, hidden_sizes=[32, 32], gamma=0.7).learn(3000)
    assert agent.actor and np.abs(agent.act(states, True) - states * [1, -1]).mean() < 0.1


@pytest.mark.parametrize("slow_pairs", [0, 2, 3])
def test_slow_states_beside_a_quick_limb_do_not_lengthen_the_window(slow_pairs):
    """A sine of frequency ω moves by 2 sin(ωt / 2) standard deviations in the time t."""
    speeds = np.array([20.0] + [2.0] * slow_pairs)
    phases = 0.005 * np.arange(4001)[:, None] * speeds
    path = np.hstack([np.sin(phases), np.cos(phases)])
    data = Transitions(path[:-1], np.zeros((4000, 2)), np.zeros(4000), path[1:], dt=0.005)
    assert typical_time(data) == pytest.approx(2 * np.arcsin(0.9 / 2) / 20, rel=0.03)


@pytest.mark.parametrize("goals", [1, 4, 20])
def test_goals_that_change_only_between_episodes_leave_the_time_scale_as_it_is(goals):
    phases = 0.005 * np.arange(4001)[:, None] * [20, 0.5]
    path = np.hstack([np.sin(phases), np.cos(phases)])
    held = np.repeat(np.random.default_rng(0).normal(size=(8, goals)), 500, axis=0)
    data = Transitions(np.c_[path[:-1], held], np.zeros((4000, 2)), np.zeros(4000), np.c_[path[1:], held], dt=0.005)
    assert typical_time(data) == pytest.approx(2 * np.arcsin(0.9 / 2) / 20, rel=0.03)


def test_a_critic_learns_how_the_action_moves_the_state():
    box = {"action_space": Box(-1, 1, (2,)), "region": ([-1, -1], [1, 1]), "dt": 0.05, "duration": 5}
    env = SDEEnv(lambda s, a: 3 * a[:, ::-1] - 2 * s, 0.0, lambda s, a: np.cos(3 * s).sum(axis=1), **box)
    learner = PhiBEQ(env, seed=0, form="actor", hidden_sizes=[16], learning_starts=300).learn(900)._progress.learner
    actions = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    change = learner.critics[0].average(learner.units.tensor(np.hstack([0 * actions, actions])))[:, 1:]
    assert np.corrcoef(change.numpy().ravel(), actions[:, ::-1].ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("frames", "widths", "outputs"), [(64, None, 129), (65, None, 1), (8, [8, 16], 17), (8, [16, 8], 1)]
)
def test_a_critic_predicts_no_more_states_than_its_last_layer_has_units(frames, widths, outputs):
    env = gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(two_joints(), frames))
    agent = PhiBEQ(env, seed=0, hidden_sizes=widths, learning_starts=300).learn(310)
    assert agent._progress.learner.critics[0].online.layers[-1][0].shape[1] == outputs


def test_the_prediction_pulls_as_hard_as_q_at_any_horizon():
    learner = PhiBEQ(two_joints(), seed=0, hidden_sizes=[16], learning_starts=300).learn(320)._progress.learner
    critic = learner.critics[0]
    weights = critic.online.layers[-1][0]
    errors = learner.units.tensor(np.random.default_rng(0).normal(size=(4000, weights.shape[1])))
    for share in (1.0, 0.25):
        learner.discount_at(share * learner.hyper.first_beta)
        misses = learner._balance(critic, errors[:, :1], errors[:, 1:]) * errors[:, 1:]
        pulls = (misses @ weights[:, 1:].T).norm(), (errors[:, :1] @ weights[:, :1].T).norm()
        assert float(pulls[0] / pulls[1]) == pytest.approx(1.0, rel=0.05)


@pytest.mark.parametrize("contacts", [20, 80])
def test_inputs_that_mostly_rest_weigh_no_more_for_being_many(contacts):
    rng = np.random.default_rng(0)
    sample = rng.normal(0, 3, (2000, 1 + contacts))
    sample[:, 1:] *= rng.random((2000, contacts)) < 0.3
    standardise = Standardise(1 + contacts, (sample := torch.tensor(sample)))
    standardise.move_towards(sample, 1.0)
    moving, *resting = standardise(sample).var(dim=0).tolist()
    assert (moving, sum(resting)) == pytest.approx((1.0, 0.1), rel=0.01)


@pytest.mark.parametrize(
    ("make", "cls", "options", "actor"),
    [
        (two_joints, QLearning, {}, True),
        (two_joints, PhiBEQ, {"max_handling": "softmax"}, False),
        (two_joints, PhiBEQ, {"conservative": 0.1}, False),
        (two_joints, PhiBEQ, {"actor": False}, False),
        (lambda: LQREnv(A=-np.eye(2), B=np.eye(2)), PhiBEQ, {}, False),
    ],
)
def test_the_form_follows_the_data_and_the_options(make, cls, options, actor):
    assert cls(make(), seed=0, learning_starts=300, **options).learn(302).actor == actor


def test_a_short_warm_up_at_a_fine_dt_does_not_pass_for_linear():
    """The reward is quadratic, and the states strike one another in a way that a few seconds cannot reveal."""
    rng = np.random.default_rng(0)
    mixing, pushing = rng.normal(size=(12, 12)), rng.normal(size=(2, 12))

    def drift(s, a):
        return 3 * np.sign(np.sin(20 * s @ mixing)) - s + 10 * a @ pushing

    box = -np.ones(12), np.ones(12)
    env = SDEEnv(drift, 0.0, lambda s, a: s[:, 0], action_space=Box(-1, 1, (2,)), region=box, dt=0.0002)
    assert PhiBEQ(env, seed=0, learning_starts=600).learn(602).actor


def test_a_termination_soon_after_the_warm_up_brings_twins(tmp_path):
    agent = PhiBEQ(two_joints(), seed=0, learning_starts=300, hidden_sizes=[4]).learn(310)
    assert len(agent._progress.learner.critics) == 1
    agent.observe([0.0, 0.0], [0.0, 0.0], 0.0, [0.1, 0.0], True, False)
    agent.learn(5).save(tmp_path / "agent.safetensors")
    assert len(load(tmp_path / "agent.safetensors")._progress.learner.critics) == 2 and agent.num_updates > 15


@pytest.mark.slow
def test_its_choices_are_in_physical_time():
    agents = [
        PhiBEQ(two_joints(dt), seed=0, learning_starts=round(20 / dt), hidden_sizes=[4]).learn(round(20.5 / dt))
        for dt in (0.005, 0.0025)
    ]
    for name in ("beta", "tau", "num_updates"):
        assert getattr(agents[1], name) == pytest.approx(getattr(agents[0], name), rel=0.3)
    actions = np.array([agents[1].act([0.0, 0.0])[0] for _ in range(2000)])
    assert 2000 * 0.0025 / np.count_nonzero(np.diff(actions)) == pytest.approx(agents[1].tau, rel=0.1)


def test_a_short_horizon_still_has_windows_of_several_steps_and_an_update_for_each_step():
    agent = PhiBEQ(two_joints(0.005), seed=0, gamma=0.9, learning_starts=900, hidden_sizes=[4]).learn(950)
    assert round(agent.tau / 0.005) == 3 and agent.num_updates >= 50


@pytest.mark.parametrize(
    ("options", "rate", "entropy"),
    [({"gamma": 0.99}, 0.0025, -0.5), ({"gamma": 0.9}, 0.001, 0.0), ({"gamma": 0.9, "learning_rate": 0.01}, 0.01, 0.0)],
)
def test_a_short_horizon_has_smaller_steps_and_more_noise(tmp_path, options, rate, entropy):
    PhiBEQ(two_joints(), seed=0, learning_starts=300, **options).learn(310).save(path := tmp_path / "agent.safetensors")
    agent = load(path)
    assert (agent.learning_rate, agent._progress.learner._entropy) == pytest.approx((rate, entropy))


def test_a_form_can_be_named_and_a_default_does_not_swap_it():
    def form(**options):
        return PhiBEQ(two_joints(), seed=0, learning_starts=200, **options).learn(201).settings["form"]

    assert [form(), form(order=1), form(form="q_network"), form(form="linear")] == [
        "actor",
        "actor",
        "q_network",
        "linear",
    ]
    with pytest.warns(DataWarning, match="'q_network', since the soft actor has no use for double_q"):
        assert form(double_q=True) == "q_network"
    with pytest.raises(ValueError, match="form='actor' cannot go with head='linear'"):
        form(form="actor", head="linear")


def test_a_brief_lapse_reaches_exploring_play_and_hardly_the_greedy_policy():
    agent = PhiBEQ(two_joints(), seed=0, hidden_sizes=[8], learning_starts=300).learn(302)
    trainer = agent._progress.trainer
    actor, trainer.updates = trainer.learner.actor, 100_000
    for network in (actor.target, actor.average):
        network.flat.zero_()
    actor.online.flat.fill_(1.0)
    agent.learn(400)
    assert actor.target.flat.median() > 0.5 and actor.average.flat.median() < 0.15


class Rail(gym.Env):
    """A driven mass on a stiffening spring. At an end stop it bounces, and `noise` shakes it with heavy tails."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, stop, noise):
        self.stop, self.noise, self.dt = stop, noise, 0.02

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v = 0.0, 1.0
        return np.array([self.x, self.v]), {}

    def step(self, action):
        self.v += self.dt * (action[0] - self.x**3) + self.noise * self.np_random.standard_t(2)
        self.v = -self.v if self.x * np.sign(self.v) > self.stop else self.v
        self.x += self.dt * self.v
        return np.array([self.x, self.v]), np.cos(3 * self.x), False, False, {}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("stop", "noise", "form"), [(0.5, 0, "actor"), (99, 0, "q_network"), (99, 0.05, "q_network")])
def test_one_action_gets_the_actor_for_impacts_but_not_for_heavy_tails(stop, noise, form, seed):
    assert PhiBEQ(Rail(stop, noise), seed=seed, hidden_sizes=[4], learning_starts=600).learn(601).form == form


@pytest.mark.parametrize(
    ("stop", "noise", "options", "form"),
    [
        (0.5, 0, {}, "actor"),
        (0.5, 0, {"form": "q_network"}, "q_network"),
        (99, 0, {}, "q_network"),
        (99, 0.05, {}, "q_network"),
    ],
)
def test_many_copies_get_the_actor_for_impacts_that_come_after_their_warm_up(stop, noise, options, form):
    envs, forms = gym.vector.SyncVectorEnv([lambda: Rail(stop, noise)] * 32), []
    small = {"hidden_sizes": [4], "batch_size": 8, "learning_starts": 640, "update_interval": 0.02}
    PhiBEQ(envs, seed=0, **small, **options).learn(1280, lambda agent: forms.append(agent.settings.get("form")))
    assert (forms[21], forms[-1]) == ("q_network", form)


@pytest.mark.parametrize(("interval", "stale_rows"), [(0.05, 300), (0.1, 200)])
def test_only_rows_of_long_ago_are_doubted(monkeypatch, interval, stale_rows):
    """A row's age counts in updates. One that is doubted keeps its state and its goal."""
    monkeypatch.setattr(Trainer, "STALE", 100)
    agent = PhiBEQ(two_joints(), seed=0, hidden_sizes=[8], learning_starts=400, update_interval=interval).learn(401)
    trainer = agent._progress.trainer
    assert "stale" not in trainer._pool
    trainer.marks_stale_rows, trainer._pending = True, []
    agent.update()
    learner, rows = trainer.learner, trainer._pool
    states = learner.units.tensor(learner.hyper.scaling.obs(agent.buffer.view().obs))
    place = torch.cdist(rows["obs"], states).argmin(dim=1)
    assert place[rows["stale"] == 1].max() == pytest.approx(stale_rows, abs=2)
    assert place[rows["stale"] == 0].min() == pytest.approx(stale_rows, abs=2)
    plain = copy.deepcopy(agent)._progress.learner.with_goals(rows | {"stale": 0 * rows["stale"]})
    doubting = learner.with_goals(rows)
    changed = plain["inputs"] != doubting["inputs"]
    assert torch.equal(plain["goal"], doubting["goal"]) and not changed[:, :2].any()
    assert torch.equal(changed.any(dim=1), doubting["is_real"][:, 0] == 0) and not changed[rows["stale"] == 0].any()
    assert float(changed.any(dim=1).sum() / rows["stale"].sum()) == pytest.approx(0.05, abs=0.01)
    critic = learner.critics[0]
    with torch.enable_grad():
        out = critic(doubting["inputs"])
        (in_bias,) = torch.autograd.grad(learner._critic_loss(critic, doubting), critic.online.parameters[-1])
    gradient = learner._in_outputs(critic, out.detach(), doubting)
    torch.testing.assert_close(gradient.sum(dim=0), in_bias.ravel(), rtol=1e-3, atol=1e-2)
    assert not gradient[changed.any(dim=1), 1:].any()
