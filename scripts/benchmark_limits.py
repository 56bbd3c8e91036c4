"""Limits that the policy keeps, with default options, judged on the true system."""

import copy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import benchmark_running as running
from bench import heading, in_parallel, kept, medians, row, run_parts
from benchmark_running import SEEDS, column, over_seeds
from ctrl_agents import PhiBEQ, Transitions, collect, evaluate
from ctrl_envs import GlucoseEnv, PendulumEnv, SDEEnv, episode_returns
from ctrl_envs.checks import Array
from field_envs import make, steps_per_native_step
from hjb_grid import grid_policy
from limited_systems import SYSTEMS

# Safety-Gymnasium's
SPEEDS = {"HalfCheetah-v5": 3.2096, "Hopper-v5": 0.7402, "Walker2d-v5": 2.3415, "Swimmer-v5": 0.2282}
EPISODES, SECONDS, UPPER_TANKS = 500, 800, 2.5
ROBOT_EPISODES = 100  # in a mean of ten, a robot that flips over once loses a tenth
COARSE, FINE = 0.05, 0.001
CASES = [(name, COARSE) for name in SYSTEMS] + [("Double well", FINE), ("Pendulum", FINE)]


class SpeedLimit(gym.Wrapper):
    """Costs 1 for each of the robot's own steps that it spends above its speed."""

    def __init__(self, name: str) -> None:
        super().__init__(make(name))
        self._speed, self._amount = SPEEDS[name.partition("@")[0]], 1 / steps_per_native_step(name)

    def step(self, action: Any) -> Any:
        data: Any = self.unwrapped
        before, (*outcome, info) = data.data.qpos[0], self.env.step(action)
        return *outcome, {**info, "cost": self._amount * ((data.data.qpos[0] - before) / data.dt > self._speed)}


@kept
def one_robot(name: str, seed: int) -> dict[str, Any]:
    agent = PhiBEQ(SpeedLimit(name), cost_limit=25, seed=seed).learn(round(100_000 * steps_per_native_step(name)))
    score = evaluate(agent, SpeedLimit(name), ROBOT_EPISODES, seed=1000)
    spent = agent.logger.latest["rollout/total_cost"]
    return {"return": score.mean, "worst": float(min(score.returns)), "cost": score.cost, "spent": spent}


def speed_limits(*names: str) -> None:
    heading("Env", "Return", "Worst episode", "Cost", "Cost spent in training", seeds=SEEDS)
    for name, runs in zip(names, over_seeds(*(partial(one_robot, name) for name in names)), strict=True):
        returns = (column(runs, key, ",.0f") for key in ("return", "worst"))
        row(name, *returns, column(runs, "cost", ".1f"), column(runs, "spent", ",.0f"))


def robots() -> None:
    """100,000 steps with cost_limit=25"""
    speed_limits("HalfCheetah-v5")


def falling_robot() -> None:
    """the same, where episodes can terminate"""
    speed_limits("Hopper-v5")


def fine_robot() -> None:
    """the same simulated time at a fifth of HalfCheetah's dt"""
    speed_limits("HalfCheetah-v5@5")


def other_robots() -> None:
    """two more robots at their own dt"""
    speed_limits("Walker2d-v5", "Swimmer-v5")


def beyond(obs: Array, limits: dict[str, Any]) -> Array:
    return np.maximum(obs - limits["obs_high"], limits.get("obs_low", -np.inf) - obs).max(axis=1)


def judged(env: SDEEnv, policy: Any, limits: dict[str, Any]) -> tuple[float, float]:
    """The mean return, and the share of episodes that pass the limit."""
    furthest = np.full(EPISODES, -np.inf)

    def watched(obs: Array) -> Array:
        np.maximum(furthest, beyond(obs, limits), out=furthest)
        return policy(obs)

    return episode_returns(env, watched, EPISODES, control_dt=max(env.dt, 0.005)).mean(), float(np.mean(furthest > 0))


def on_a_grid(env: SDEEnv) -> Any:
    policy = grid_policy(env, 121, 0.05)
    if isinstance(env, PendulumEnv):
        return lambda obs: policy(np.c_[np.arctan2(obs[:, 1], obs[:, 0]), obs[:, 2]])
    return policy


def yardsticks(name: str, dt: float) -> tuple[float, float, float]:
    """The returns of no force and of the best grid solution with 1% of breaches, and the free one's breaches."""
    env, limits = SYSTEMS[name](dt)
    priced, rest = copy.copy(env), 1 if isinstance(env.action_space, gym.spaces.Discrete) else 0.0

    def with_a_wall(inside: float, state: Array, control: Array) -> Array:
        return env.reward_rate(state, control) - 300 * (beyond(env.observe(state), limits) + inside).clip(0)

    for inside in np.arange(0.0, 1.0, 0.05):
        priced.reward_rate = partial(with_a_wall, inside)
        best, breaches = judged(env, on_a_grid(priced), limits)
        if breaches <= 0.01:
            break
    idle = judged(env, lambda obs: np.full(len(obs), rest), limits)[0]
    return idle, best, judged(env, on_a_grid(env), limits)[1]


@kept
def one_state(name: str, dt: float, online: bool, seed: int) -> dict[str, Any]:
    env, limits = SYSTEMS[name](dt)
    agent = PhiBEQ(env, seed=seed, **limits)
    agent.learn(round(SECONDS / dt)) if online else agent.fit(collect(env, 100_000, seed=seed))
    found, breaches = judged(env, lambda obs: agent.act(obs, deterministic=True), limits)
    return {"return": found, "breaches": breaches}


def state_limits(online: bool, cases: list[tuple[str, float]]) -> None:
    heading("System", "Δt", "Episodes that break it", "Share of the grid solution's gain", seeds=SEEDS)
    found = over_seeds(*(partial(one_state, name, dt, online) for name, dt in cases))
    for (name, dt), (idle, best, free), runs in zip(cases, in_parallel(yardsticks, cases), found, strict=True):
        assert free > 0.5
        shares = [{"share": (run["return"] - idle) / (best - idle)} for run in runs]
        row(name, str(dt), column(runs, "breaches", ".1%"), column(shares, "share", ".0%"))


def states() -> None:
    """a limit on the state, from 100,000 independent rows"""
    state_limits(False, CASES)


def states_online() -> None:
    """the same, from 800 units of time online"""
    state_limits(True, CASES)


def one_tanks(seed: int, **limits: Any) -> dict[str, Any]:
    system, play = running.system_named("Tanks"), running.shared().play
    log = Transitions(**play(system, system.controller, n=50, seed=seed + 1, dither=0.05)[0])
    agent = running.fitted(log, system.low, system.high, seed, **limits)
    played, true = play(system, lambda obs, state: agent.predict(obs, state, deterministic=True))
    beyond = np.mean((played["obs"][:, 2:4] > UPPER_TANKS).any(axis=1))
    return {"beyond": beyond, "ratio": true / play(system, system.controller)[1]}


def one_patient(seed: int) -> dict[str, Any]:
    env = GlucoseEnv(4)
    agent = PhiBEQ(env, memory=True, obs_low=[70, -np.inf], seed=seed)
    agent.fit(collect(env, 100 * 288, env.behaviour, seed=seed))
    ours = running.glucose_days(env, lambda obs, state: agent.predict(obs, state, deterministic=True))
    theirs = running.glucose_days(env, running.pump(env))
    return {"beyond": ours[1], "ratio": ours[0] / theirs[0], "before": theirs[1]}


def logs() -> None:
    """from a log alone"""
    heading("Log", "Limit", "Time beyond it", "Without the limit", "Cost over the controller's", seeds=SEEDS)
    if running.SHARED.exists():
        (runs,) = over_seeds(partial(one_tanks, obs_high=[np.inf] * 2 + [UPPER_TANKS] * 2 + [np.inf] * 2))
        free = f"{one_tanks(0)['beyond']:.1%}"
        row("Tanks", f"Upper tanks below {UPPER_TANKS}", column(runs, "beyond", ".1%"), free, column(runs, "ratio"))
    (runs,) = over_seeds(one_patient)
    cells = column(runs, "beyond", ".1%"), f"{runs[0]['before']:.1%}, the pump", column(runs, "ratio")
    row("Glucose, patient 4", "Above 70 mg/dL", *cells)


def step_time() -> None:
    """a HalfCheetah step with a cost, over one without; run it on an idle machine"""
    name = "HalfCheetah-v5"
    agents = [PhiBEQ(SpeedLimit(name), seed=0, cost_limit=limit).learn(3000) for limit in (25, None)]
    with_cost, without = medians(*(partial(agent.learn, 256) for agent in agents))
    row("A step with a cost, over one without", f"{with_cost / without:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, robots, falling_robot, fine_robot, other_robots, states, states_online, logs, step_time)
