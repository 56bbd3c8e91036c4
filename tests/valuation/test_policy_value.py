import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete

from benchmark_value import one_case
from ctrl_agents import DataWarning, DivergenceError, PhiBEQ, SetPoints, Transitions, collect, policy_value
from ctrl_agents.analysis.head_choice import is_linear_quadratic
from ctrl_agents.valuation.estimates import bootstrap_blocks
from ctrl_envs import DoubleWellEnv, LQREnv, PendulumEnv, SDEEnv, Uniform
from helpers import for_log, free_lqr, mirrored

GAIN = np.array([[0.6, 0.9]])
SYSTEM = {"A": [[0, 1], [-1, -0.2]], "B": [0, 1], "R": 0.5}


def valued(env, data, policy=lambda s: -s @ GAIN.T, **options):
    return policy_value(policy, data, action_space=env.action_space, beta=env.discount_rate, **options)


def test_q_and_v_match_the_lyapunov_solution_and_improvement_is_kleinmans_step():
    env, data = free_lqr(50_000, sigma=0.2, dt=1e-3, **SYSTEM)
    data = mirrored(data, env.sde.law(data.obs, data.action, env.dt)[0])
    found, truth, s, a = valued(env, data), env.problem().value(GAIN), data.obs[:500], data.action[:500]
    generated = -2 * (env.sde.drift(s, a) * (s @ truth.P)).sum(axis=1) - truth.c
    np.testing.assert_allclose(found.value(s), truth(s), atol=0.01)
    np.testing.assert_allclose(found.q_values(s, a), data.reward_rate[:500] + generated, atol=0.015)  # β = 1
    np.testing.assert_allclose(found.greedy(s), -s @ truth.P @ env.sde.B / 0.5, atol=0.02)
    drawn = found.softmax(0.04, seed=0)(np.tile(s[:1], (5000, 1)))
    assert (drawn.mean(), drawn.std()) == pytest.approx((found.greedy(s[:1]).item(), 0.2), abs=0.015)


def test_a_random_policy_pays_for_its_noise():
    env, data = free_lqr(10_000, dt=1e-3, discount_rate=0.5, **SYSTEM)
    rng = np.random.default_rng(0)
    found = valued(env, data, lambda s: -s @ GAIN.T + rng.normal(0, 0.5, (len(s), 1)))
    expected = env.problem().value(GAIN)(data.obs[:50]) - 0.5 * 0.5**2 / 0.5
    np.testing.assert_allclose(found.value(data.obs[:50]), expected, atol=0.02)


@pytest.mark.parametrize("trajectories", [False, True])
@pytest.mark.slow
def test_the_interval_covers_the_truth(trajectories):
    env, start = LQREnv(A=-1, B=1, sigma=0.2, dt=0.01, duration=1), np.array([[0.8]])
    truth, hits = env.problem().value(np.array([[0.3]]))(start)[0], 0
    for seed in range(20):
        data = collect(env, 4000, Uniform(0.05), trajectories=trajectories, seed=seed)
        low, high = valued(env, data, lambda s: (-0.3 * s).clip(-1, 1), start=start).interval
        hits += low <= truth <= high
        assert high - low < 0.5 * abs(truth)
    assert hits >= 17


def test_blocks_keep_episodes_whole():
    data = collect(LQREnv(duration=1), 5000, trajectories=True, seed=0)
    blocks = bootstrap_blocks(data)
    assert blocks[-1] == 199 and not np.diff(blocks)[data.continues()].any()


@pytest.mark.parametrize("options", [{"basis": "rbf"}, {"head": "mlp", "steps": 5000, "resamples": 1}])
@pytest.mark.slow
def test_a_nonlinear_value_matches_monte_carlo(options):
    env, rng = DoubleWellEnv(discrete=True, dt=0.01, discount_rate=1), np.random.default_rng(0)
    start, shares = np.array([[-1.0], [0.0], [1.5]]), np.array([0.1, 0.1, 0.8])
    state, total = np.repeat(start, 1000, axis=0), 0
    for step in range(700):
        state, rate, _ = env.advance(state, rng.choice(3, len(state), p=shares), rng)
        total += rate * env.dt * np.exp(-step * env.dt)
    found = valued(env, collect(env, 100_000, seed=0), lambda s: np.tile(shares, (len(s), 1)), **options)
    np.testing.assert_allclose(found.value(start), total.reshape(3, -1).mean(axis=1), rtol=0.05, atol=0.05)
    assert found.greedy(start[:2]).tolist() == [2, 2] and np.isfinite(found.interval).all()


def test_it_says_how_often_a_policy_leaves_the_data():
    env = LQREnv(A=-1)
    data = collect(env, 3000, Uniform(limits=(-0.2, 0.2)), seed=0)
    assert valued(env, data, lambda s: -0.1 * s).uncovered == 0
    assert valued(env, data, lambda s: -0.48 * s).uncovered == pytest.approx(0.5, abs=0.05)


def test_an_agent_is_valued_as_it_values_itself(lqr_data):
    agent = PhiBEQ(LQREnv(), head="linear").fit(lqr_data)
    assert policy_value(agent, lqr_data).estimate == pytest.approx(agent.value(lqr_data.obs).mean())


def test_an_unstable_policy_has_no_value():
    with pytest.raises(DivergenceError, match="no bound"):
        valued(*free_lqr(A=1, B=1), lambda s: s)


def test_a_saturating_policy_is_valued_where_it_goes():
    env = LQREnv(A=[[0, 1], [0, -0.1]], B=[0, 1], action_limit=0.3, sigma=0.05, dt=0.01, discount_rate=0.3)
    rng, start = np.random.default_rng(0), np.array([[1.0, 0.5], [-0.5, 0.2]])

    def policy(s):
        return (-5 * s @ GAIN.T).clip(-0.3, 0.3)

    state, total = np.repeat(start, 200, axis=0), 0
    for step in range(2000):
        state, rate, _ = env.advance(state, policy(state), rng)
        total += rate.mean() * env.dt * np.exp(-0.3 * step * env.dt)
    assert valued(env, collect(env, 100_000, seed=0), policy, start=start).estimate == pytest.approx(total, rel=0.05)


@pytest.mark.parametrize("switched", [False, True])
@pytest.mark.slow
def test_a_thermostat_on_a_curved_plant_is_valued_where_it_goes(switched):
    # It reaches its set point in a small part of 1/β, so its value is tiny next to that of the log's states.
    actions = {"action_space": Discrete(2)} if switched else {"action_space": Box(0, 1)}
    options = {"region": ([0.5], [3]), "dt": 0.02, "discount_rate": 0.05, **actions}
    env = SDEEnv(lambda s, a: 2 * a - np.sqrt(s), 0, lambda s, a: -((s[:, 0] - 2) ** 2), **options)
    data, rng = collect(env, 5000, seed=0), np.random.default_rng(0)

    def policy(s):
        return (s[:, 0] < 2).astype(int) if switched else (0.7 + 10 * (2 - s)).clip(0, 1)

    state, total = data.obs[:1000], 0
    for step in range(500):
        state, rate, _ = env.advance(state, policy(state), rng)
        total += rate.mean() * env.dt * np.exp(-0.05 * step * env.dt)
    logged = data.reward_rate.mean() / 0.05  # the quadratic's misfit costs a few hundredths of this
    assert valued(env, data, policy).estimate == pytest.approx(total, abs=0.04 * abs(logged))


def test_a_networks_policy_is_valued_exactly_on_a_linear_quadratic_log():
    env = LQREnv(A=-0.5, B=1, dt=0.05, discount_rate=0.2)
    data = collect(env, 5000, seed=0)
    agent = PhiBEQ(env, seed=0).fit(data, 1500)
    assert policy_value(agent, data).estimate == pytest.approx(env.solution(data.obs, 0.2)[0].mean(), rel=0.1)
    for other, expected in ((LQREnv(sigma=1), True), (DoubleWellEnv(), False), (PendulumEnv(), False)):
        rows = collect(other, 5000, seed=0)
        assert is_linear_quadratic(rows) == expected


@pytest.mark.parametrize("name", ["lag, absolute error", "lag, in a band", "spring, position only"])
def test_rewards_that_are_not_quadratic_are_valued_truly(name):
    truth, low, high = one_case(name)
    assert low <= truth <= high and high - low < 0.5 * abs(truth)


def test_an_estimate_that_the_data_cannot_support_is_withheld(monkeypatch):
    env = DoubleWellEnv(dt=0.05)
    narrow = collect(env, 20_000, seed=0)
    narrow = narrow[narrow.obs[:, 0] < -0.5]
    with pytest.warns(DataWarning, match="withheld.*where the log has no rows"):
        found = valued(env, narrow, lambda s: np.full_like(s, env.action_space.high[0]))
    assert np.isnan([found.estimate, *found.interval, *found.value([[-1.0]])]).all() and "withheld" in repr(found)
    for wrong, reason in (
        (1e3, "these rewards allow only"),
        (0.5, "the fitted dynamics give"),
    ):  # as a diverged network would
        data = collect(env, 3000, seed=0)
        level = wrong * data.reward_rate.min() / env.discount_rate
        monkeypatch.setattr(
            "ctrl_agents.valuation.q_pi.QPi.value", lambda self, rows, level=level: np.full(len(rows), level)
        )
        with pytest.warns(DataWarning, match=reason):
            valued(env, data, lambda s: (2 * (1 - s)).clip(-1, 1), head="mlp", steps=1)


def test_a_log_in_another_order_is_rearranged_and_one_in_another_unit_refused():
    env = LQREnv(**SYSTEM, dt=0.05, duration=None)
    rows = collect(env, 2000, Uniform(0.5), trajectories=True, seed=0)
    frame = pd.DataFrame(
        {"t": 0.05 * np.arange(2000), "x": rows.obs[:, 0], "v": rows.obs[:, 1], "u": rows.action[:, 0]}
    )

    def log(obs, frame=frame, **more):
        return Transitions.from_dataframe(frame, time="t", obs=obs, action="u", reward=SetPoints(0, 1, 5), **more)

    agent = for_log(log(["x", "v"]), -np.inf, np.inf, head="linear").fit(log(["x", "v"]))
    expected, in_ms = policy_value(agent, log(["x", "v"])).estimate, frame.assign(t=1000 * frame.t)
    assert policy_value(agent, log(["v", "x"])).estimate == pytest.approx(expected)
    assert policy_value(agent, log(["x", "v"], in_ms, time_factor=1e-3)).estimate == pytest.approx(expected)
    for use in (lambda data: policy_value(agent, data), agent.fit):
        with pytest.raises(ValueError, match="another unit.*time_factor"):
            use(log(["x", "v"], in_ms))
        with pytest.raises(ValueError, match="name them in that order"):
            use(log(["v", "t"]))
