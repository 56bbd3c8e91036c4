"""From the log of a running system to a better policy, or to an imitation: judged on the true system."""

import copy

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest

from ctrl_agents import (
    DataWarning,
    PhiBEQ,
    QLearning,
    Transitions,
    UnsafeControllerError,
    collect,
    evaluate,
    export_onnx,
    load,
    policy_value,
)
from ctrl_agents.analysis.running_log import disturbances, follows_a_law, is_narrow
from ctrl_agents.cli.report import write_report
from ctrl_agents.training.on_paths import OnPaths
from ctrl_envs import GlucoseEnv, NoisyFeedback, SDEEnv, Uniform
from ctrl_envs.env import limited_force
from ctrl_envs.glucose import risk
from helpers import changed, result

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
QUICK = {"hidden_sizes": [32, 32], "batch_size": 128, "learning_rate": 3e-3, "seed": 0}


def cost(s, a):
    return -np.abs(s[:, 0]) - 0.05 * a[:, 0] ** 2


def plant(discrete=False, gain=1.0, dt=0.1, **options):
    """A slow lag, which a weak controller brings to 0."""
    region, actions = ([-2.0], [2.0]), limited_force(2.0, discrete)
    return SDEEnv(
        lambda s, a: gain * a - 0.1 * s**3, 0.1, cost, region=region, dt=dt, duration=5.0, **actions, **options
    )


def weak(env, dither=0.2, episodes=30):
    return collect(env, round(episodes * 5 / env.dt), NoisyFeedback([[0.3]], dither, 0.3), trajectories=True, seed=0)


@pytest.fixture(scope="module")
def improved():
    data = weak(plant())
    return PhiBEQ(plant(), **QUICK).fit(data, 1200), data


def test_it_improves_and_its_verdict_holds_on_the_true_system(improved):
    check, true = improved[0].check, evaluate(improved[0], plant()).mean
    assert improved[0].settings["form"] == "cautious" and check.passed and true > 0.5 * check.logged_return
    assert check.interval[0] < true < check.interval[1] and "passed its check" in str(check)
    obs = np.ones((50, 1))  # it does not explore
    np.testing.assert_array_equal(improved[0].predict(obs)[0], improved[0].predict(obs, deterministic=True)[0])


def test_its_file_keeps_the_verdict_and_learning_goes_on_without_a_collapse(improved, tmp_path):
    improved[0].save(tmp_path / "a")
    agent, before = load(tmp_path / "a", plant()), evaluate(improved[0], plant()).mean
    assert agent.check == improved[0].check and evaluate(agent, plant()).mean == before
    assert min(evaluate(agent.learn(100), plant()).mean for _ in range(4)) > 1.1 * before and agent.check is None


def test_it_exports(improved, tmp_path):
    export_onnx(improved[0], tmp_path / "a.onnx")
    obs = np.float32([[-1], [0.1], [1]])
    (action,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"obs": obs})
    np.testing.assert_allclose(action, improved[0].predict(obs)[0], atol=1e-5)


def test_policy_value_agrees(improved):
    (agent, data), rng = improved, np.random.default_rng(0)
    found, state, true = policy_value(agent, data, start=[[1.0]], steps=600), np.ones((500, 1)), 0.0
    for t in np.arange(0, 8 / agent.beta, 0.1):
        state, rate, _ = plant().advance(state, agent.predict(state)[0], rng)
        true += 0.1 * np.exp(-agent.beta * (t + 0.05)) * rate.mean()
    assert found.interval[0] < true < found.interval[1] and found.estimate == pytest.approx(true, rel=0.15)


def test_the_logged_actions_retrace_the_log(improved):
    rerun = OnPaths(improved[0]._progress.learner, improved[1], np.random.default_rng(0), 100).rerun
    paths, steps = rerun.start(rerun.log.starts, np.arange(30) % 4, judging=True), rerun.log.steps
    for _ in range(49):
        rerun.advance(paths, steps.action[paths.step])
    np.testing.assert_allclose(paths.states[:, 0], steps.obs[49::50, 0], atol=1e-4)


def test_a_fine_uneven_log_with_a_known_reward():
    data = weak(plant(dt=0.005))
    first = np.flatnonzero((np.random.default_rng(0).random(len(data)) < 0.5) | (np.arange(len(data)) % 1000 == 0))
    last = np.append(first[1:], len(data)) - 1
    uneven = changed(data[first], next_obs=data.next_obs[last], dt=0.005 * (last - first + 1)).with_reward(cost)
    agent = PhiBEQ(plant(dt=0.01), **QUICK).fit(uneven, 900)
    assert agent.tau > 0.02 and evaluate(agent, plant(dt=0.01)).mean > 0.5 * agent.check.logged_return


def test_discrete_actions_and_endings_for_q_learning():
    env, rng = plant(True, terminal=lambda s: np.abs(s[:, 0]) > 1.8), np.random.default_rng(0)
    data = collect(
        env,
        2500,
        lambda s: np.where(rng.random(len(s)) < 0.2, rng.integers(3, size=len(s)), 1),
        trajectories=True,
        seed=0,
    )
    data = data.with_reward(lambda s, a: 3 - np.abs(s[:, 0]))
    agent = QLearning(env, **QUICK).fit(data, 900)
    assert data.terminated.any() and agent.check.passed and agent.act([[1.0], [-1.0]]).tolist() == [0, 2]


def test_with_no_dither_it_imitates_and_says_what_would_help():
    with pytest.warns(DataWarning, match="imitation.*dither"):
        agent = PhiBEQ(plant(), **QUICK).fit(weak(plant(), 0.0), 1200)
    assert not agent.check.passed and agent.act([[1.0], [-0.5]])[:, 0] == pytest.approx([-0.3, 0.15], abs=0.02)


def test_an_action_that_does_nothing_gains_no_more_than_its_cost():
    agent = PhiBEQ(plant(gain=0.0), **QUICK).fit(weak(plant(gain=0.0)), 600)
    assert agent.check.expected_return == pytest.approx(agent.check.logged_return, rel=0.05)
    assert np.abs(agent.act(np.linspace(-1, 1, 9)[:, None])).max() < 0.5


def test_a_refusal_leaves_the_agent_as_it_was(improved):
    agent = copy.deepcopy(improved[0])
    switching = collect(plant(), 1500, lambda s: -2 * np.sign(s), trajectories=True, seed=0)
    with pytest.raises(UnsafeControllerError, match="even an imitation"):
        agent.fit(switching, 4)  # too few updates even for a clone
    assert agent.check == improved[0].check and agent.act([1.0]) == improved[0].act([1.0])


def test_broad_data_keeps_the_quick_fit_and_gets_its_verdict_on_request():
    broad = collect(plant(), 2000, Uniform(0.3), trajectories=True, seed=0)
    assert not is_narrow(broad, plant().action_space) and is_narrow(weak(plant()), plant().action_space)
    agent = PhiBEQ(plant(), seed=0).fit(broad, 300)
    assert (
        agent.form == "q_network" and agent.check.interval[0] < evaluate(agent, plant()).mean < agent.check.interval[1]
    )
    with pytest.warns(DataWarning, match="log is narrow"):
        assert PhiBEQ(plant(), diffusion="raw").fit(weak(plant()), 2).form == "q_network"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("gain", "hold"), [(0.0, 1), (0.0, 8), (0.1, 1)])
def test_faint_feedback_among_many_states_makes_a_log_narrow_and_a_held_random_action_does_not(gain, hold, seed):
    rng, obs, actions = np.random.default_rng(seed), np.zeros((4001, 16)), np.zeros((4000, 4))
    for k, noise in enumerate(rng.uniform(-0.9, 0.9, (4000 // hold, 4)).repeat(hold, axis=0)):
        actions[k] = noise - gain * np.sign(obs[k, :4] + obs[k, 8:12])
        obs[k + 1] = 0.9 * obs[k] + 0.3 * np.tile(actions[k], 4) + rng.normal(0, 0.3, 16)
    log = Transitions(obs[:-1], actions, np.zeros(4000), obs[1:], 1.0)
    assert is_narrow(log, gym.spaces.Box(-1, 1, (4,))) == (gain > 0)


def test_set_points_and_meals_are_found_and_a_coarse_sensor_is_not():
    rng, steps = np.random.default_rng(0), np.arange(3001)
    columns = np.c_[np.round(np.sin(steps / 300), 1), rng.normal(size=31).repeat(100)[:3001], 50.0 * (steps % 97 == 0)]
    assert disturbances(Transitions(columns[:-1], steps[1:], steps[1:], columns[1:], 1.0)).tolist() == [
        False,
        True,
        True,
    ]


def test_the_command_reports_held_out_episodes(call, tmp_path):
    weak(plant()).save(tmp_path / "log.safetensors")
    keys = [
        "data.path=log.safetensors",
        "data.action_low=-2",
        "data.action_high=2",
        "agent.hidden_sizes=[32,32]",
        "steps=600",
    ]
    assert "passed its check" in call("ctrl-train", *keys, "agent.learning_rate=0.003", "hydra.run.dir=out")
    outcome = result(tmp_path / "out")["agents"]["phibe_q"]
    assert outcome["check"]["expected_return"] > outcome["check"]["logged_return"] and outcome["value"] < 0
    assert "as they would have gone" in write_report(tmp_path / "out").read_text()


def test_the_glucose_experiment_gives_a_verdict(call, tmp_path):
    keys = "data.size=1500", "steps=100", "eval.episodes=2", "agent.force=true", "hydra.run.dir=out"
    assert "The log's episodes earned" in call("ctrl-train", "experiment=glucose", *keys)
    assert result(tmp_path / "out")["agents"]["phibe_q"]["settings"]["form"] == "cautious"


def test_the_patient_rests_on_the_basal_rate_and_answers_to_insulin_and_meals():
    def day(action, patient):
        env = gym.make("ctrl/Glucose-v0", patient=patient).unwrapped
        env.reset(seed=0)
        env._state = env.patient.at_rest(env.patient.basal(), 130.0)
        return np.array([env.step([action])[4]["glucose"] for _ in range(288)])

    for patient in range(5):
        usual = day(1.0, patient)
        assert usual[:70] == pytest.approx(130) and usual.max() > 160 and (day(1.5, patient) < usual + 1e-9).all()
    assert risk(np.array([70.0, 138.9, 280.0])) == pytest.approx([25, 0, 25], abs=4)
    assert GlucoseEnv().patient.basal() * 70 == pytest.approx(6.7, rel=0.1)  # mU/min, as Hovorka's means give


def under_a_pid(dither=0.0, derivative=0.0, limit=2.0):
    """A lag with a load that no sensor shows."""
    rng, rows = np.random.default_rng(0), []
    level, last, total, load = rng.uniform(-1, 1, 30), 0.0, 0.0, rng.standard_normal(30)
    for _ in range(100):
        total = np.clip(total - 0.05 * level, -limit, limit)
        action = total - 0.3 * level - derivative * (level - last) + dither * rng.standard_normal(30)
        action, last, load = action.clip(-limit, limit), level, 0.98 * load + 0.15 * rng.standard_normal(30)
        level = level + 0.1 * (action + load - level)
        rows.append((last, action, level))
    obs, action, after = (each.T.reshape(-1, 1) for each in np.swapaxes(rows, 0, 1))
    return Transitions(obs, action, cost(obs, action), after, 0.1)


@pytest.mark.parametrize("law", [{}, {"derivative": 1.0}, {"limit": 1.0}])
def test_a_pid_without_dither_is_seen_to_follow_a_law(law):
    assert follows_a_law(under_a_pid(**law), 1) and not follows_a_law(under_a_pid(0.04, **law), 1)


def test_faint_dither_is_too_little_for_a_step_of_several_rows():
    assert follows_a_law(under_a_pid(0.03), 2) and not follows_a_law(under_a_pid(0.2), 2)


def test_steps_that_are_held_follow_no_law():
    data = under_a_pid()
    steps = np.repeat(np.random.default_rng(0).standard_normal((len(data) // 30, 1)), 30, axis=0)
    assert not follows_a_law(data.with_columns(action=steps), 1)


def test_a_hidden_load_under_a_pid_without_dither_shows_no_gain():
    with pytest.raises(UnsafeControllerError, match="dither") as refusal:
        PhiBEQ(plant(), **QUICK).fit(under_a_pid(), 1000)
    assert refusal.value.check.outside > 0.8


def test_with_no_model_a_clone_of_few_episodes_is_refused(monkeypatch):
    monkeypatch.setattr("ctrl_agents.control.verdict.MOST_OUTSIDE", -1.0)
    with pytest.raises(UnsafeControllerError, match="more episodes"):
        PhiBEQ(plant(), **QUICK).fit(weak(plant(), episodes=10), 600)
    assert PhiBEQ(plant(), **QUICK).fit(weak(plant()), 600).check.outcome == "near the data"


def test_with_no_model_it_keeps_what_only_the_worse_episodes_show(monkeypatch):
    """The early controller was thrown far out and pushed back. The later one never was."""
    monkeypatch.setattr("ctrl_agents.control.verdict.MOST_OUTSIDE", -1.0)
    rng = np.random.default_rng(0)
    starts = np.r_[rng.uniform(3, 4, 20), rng.uniform(-1, 1, 20)]
    states, actions = [starts], []
    for _ in range(20):
        actions.append(np.where(starts > 2, -1.0, 0.5 * states[-1]) + 0.2 * rng.standard_normal(40))
        states.append(states[-1] + 0.02 * actions[-1])
    obs, action, after = (np.transpose(each).reshape(-1, 1) for each in (states[:-1], actions, states[1:]))
    agent = PhiBEQ(plant(), force=True, **QUICK).fit(Transitions(obs, action, cost(obs, action), after, 0.1), 800)
    assert agent.act(np.array([[3.3], [0.5]]), True)[:, 0] == pytest.approx([-1.0, 0.25], abs=0.25)


def test_with_no_model_a_log_in_which_nothing_goes_wrong_is_only_imitated(monkeypatch):
    monkeypatch.setattr("ctrl_agents.control.verdict.MOST_OUTSIDE", -1.0)
    states = np.linspace(-1.5, 1.5, 12)[:, None]
    agent = PhiBEQ(plant(), **QUICK).fit(weak(plant()), 1000)
    assert -np.polyfit(states[:, 0], agent.act(states, True)[:, 0], 1)[0] == pytest.approx(0.3, abs=0.04)
    assert "only imitates" in str(agent.check)


@pytest.mark.parametrize(("lasts", "gain"), [(0.8, 1.0), (0.6, 2.0)])
def test_with_no_model_dither_that_lasts_does_not_weaken_the_clone(monkeypatch, lasts, gain):
    monkeypatch.setattr("ctrl_agents.control.verdict.MOST_OUTSIDE", -1.0)
    rng, states, actions, dither = np.random.default_rng(0), [np.zeros(100)], [], 0.0
    for _ in range(50):
        dither = lasts * dither + 0.2 * rng.standard_normal(100)
        actions.append(dither - gain * states[-1])
        states.append(states[-1] + 0.1 * actions[-1] + 0.03 * rng.standard_normal(100))
    obs, action, after = (np.transpose(each).reshape(-1, 1) for each in (states[:-1], actions, states[1:]))
    assert -np.polyfit(obs[:, 0], action[:, 0], 1)[0] < 0.65 * gain  # least squares
    agent = PhiBEQ(plant(), force=True, **QUICK).fit(Transitions(obs, action, cost(obs, action), after, 0.1), 2000)
    assert -np.polyfit(obs[:, 0], agent.act(obs, True)[:, 0], 1)[0] == pytest.approx(gain, rel=0.15)


def test_with_no_model_it_gains_among_the_logged_actions_and_less_with_more_caution(monkeypatch):
    monkeypatch.setattr("ctrl_agents.control.verdict.MOST_OUTSIDE", -1.0)
    data, states = weak(plant()), np.linspace(-1.5, 1.5, 12)[:, None]
    data = data.with_columns(terminated=data.next_obs[:, 0] == data.next_obs.max())
    agents = [PhiBEQ(plant(), behavior_cloning=w, force=True, **QUICK).fit(data, 1000) for w in (1, 100)]
    bold, careful = (-np.polyfit(states[:, 0], agent.act(states, True)[:, 0], 1)[0] for agent in agents)
    assert careful == pytest.approx(0.3, abs=0.04) and careful + 0.04 < bold < 0.3 + 0.2  # the logged gain and dither
    assert evaluate(agents[0], plant()).mean > 0.9 * evaluate(agents[1], plant()).mean
