"""Learning results of the network agent, with default options. Each number is one seed."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from bench import greedy, heading, in_parallel, kept, listed, pendulum_score, row, run_parts, show
from ctrl_agents import PhiBEQ, Transitions, collect, evaluate
from ctrl_envs import DoubleWellEnv, OscillatorEnv, PendulumEnv, SDEEnv, episode_returns
from ctrl_envs.checks import Array
from hjb_grid import grid_policy


def offline_pendulum(dt: float, seed: int, other_units: bool, options: dict[str, Any]) -> float:
    env = PendulumEnv(dt=dt)
    scale, shift, gain = (np.array([100, 0.01, 7]), np.array([-500, 3, 1000]), 1000) if other_units else (1, 0, 1)
    data = collect(env, 100_000, seed=seed)
    data = Transitions(
        data.obs * scale + shift, data.action, gain * data.reward_rate, data.next_obs * scale + shift, dt
    )
    spaces: dict[str, Any] = {"observation_space": Box(-np.inf, np.inf, (3,)), "action_space": env.action_space}
    agent = PhiBEQ(**spaces, dt=dt, seed=seed, **{"beta": 0.5, **options}).fit(data, 8000)
    return pendulum_score(lambda obs: agent.act(obs * scale + shift, deterministic=True), dt)


def pendulum() -> None:
    """100,000 transitions and 8,000 updates"""
    cases: list[tuple[float, bool, dict[str, Any]]] = [
        (dt, units, {}) for units in (False, True) for dt in (0.05, 0.01, 0.001)
    ]
    cases += [(0.001, False, {"beta": None}), (0.05, False, {"max_handling": "softmax"})]
    scores = in_parallel(
        offline_pendulum, [(dt, seed, units, options) for dt, units, options in cases for seed in range(5)]
    )
    heading("Case", "Score", seeds=range(5))
    for (dt, units, options), found in zip(cases, np.reshape(scores, (-1, 5)), strict=True):
        given = "".join(f", `{name}={value!r}`" for name, value in options.items())
        show(f"Δt = {dt}{', in other units' * units}{given}", found)


def return_of(env: SDEEnv, who: int | str) -> float:
    """Of no control, of the grid solution, or of an agent with that seed."""
    policy: Any = partial(_no_force, env)
    if who == "grid":
        policy = grid_policy(env)
    elif isinstance(who, int):
        policy = greedy(PhiBEQ(env, seed=who).fit(collect(env, 100_000, seed=who)))
    return float(episode_returns(env, policy, 500, control_dt=0.01).mean())


def _no_force(env: SDEEnv, obs: Array) -> Array:
    return np.zeros(len(obs)) if isinstance(env.action_space, Box) else np.ones(len(obs))


def hjb() -> None:
    """the share of a grid solution's gain over doing nothing, at dt = 0.001"""
    heading("System", "Return of no force, and of the grid solution", "Share", seeds=range(5))
    envs = {"Double well": DoubleWellEnv(dt=0.001), "Oscillator": OscillatorEnv(dt=0.001)}
    for name, env in {**envs, "Oscillator, discrete force": OscillatorEnv(True, dt=0.001)}.items():
        grid, idle, *agents = in_parallel(return_of, [(env, who) for who in ("grid", "idle", *range(5))])
        row(name, listed([idle, grid], ".2f"), listed([(each - idle) / (grid - idle) for each in agents], ".1%"))


def online_fine(seed: int) -> list[float]:
    agent = PhiBEQ(PendulumEnv(dt=0.001), seed=seed)
    return [pendulum_score(greedy(agent.learn(1000 * seconds)), 0.001) for seconds in (50, 50, 100, 100)]


def online() -> None:
    """the pendulum at dt = 0.001, after 50, 100, 200 and 300 s of simulated time"""
    heading("Seed", "Score", seeds=range(3))
    for seed, scores in enumerate(in_parallel(online_fine, zip(range(3)))):
        show(str(seed), scores)


def gymnasium_pendulum(seed: int) -> float:
    agent, env = PhiBEQ(gym.make("Pendulum-v1"), seed=seed).learn(30_000), Monitor(gym.make("Pendulum-v1"))
    env.reset(seed=1000)
    return float(np.mean(evaluate_policy(agent, env, 100)[0]))


@kept
def own_loop(name: str, steps: int, seed: int) -> dict[str, list[float]]:
    env, scores = gym.make(name), []
    agent, (obs, _) = PhiBEQ(env, seed=seed), env.reset(seed=seed)
    for step in range(1, steps + 1):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        agent.observe(obs, action, reward, next_obs, terminated, truncated)
        agent.update()
        obs = env.reset()[0] if terminated or truncated else next_obs
        if step % (steps // 10) == 0:
            scores.append(evaluate(agent, gym.make(name), 10, seed=1000).mean)
    return {"return": scores}


def foreign() -> None:
    """Gymnasium's envs; the last three in a hand-written loop, with a check after each tenth of the steps"""
    heading("Env", "Steps", "Return", "Lowest check in the second half", seeds=range(3))
    row("Pendulum-v1", "30,000", listed(in_parallel(gymnasium_pendulum, zip(range(3))), ",.0f"), "")
    budgets = {"InvertedPendulum-v5": 100_000, "CartPole-v1": 60_000, "Acrobot-v1": 30_000}
    runs = in_parallel(own_loop, [(name, steps, seed) for name, steps in budgets.items() for seed in range(3)])
    for name, checks in zip(budgets, np.reshape([run["return"] for run in runs], (len(budgets), 3, -1)), strict=True):
        row(name, f"{budgets[name]:,}", listed(checks[:, -1], ",.0f"), listed(checks[:, 5:].min(axis=1), ",.0f"))


if __name__ == "__main__":
    run_parts(__doc__, pendulum, hjb, online, foreign)
