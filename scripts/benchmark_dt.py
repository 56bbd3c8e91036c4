"""Score against dt on the pendulum, for PhiBE-Q and the baselines, on equal data and 8,000 updates.

At each dt a baseline runs every setting in its grid on all the seeds, and is shown with the one whose mean is best,
which flatters it. PhiBE-Q runs with its defaults. All have γ = exp(−β dt), 64×64 networks and batches of 256.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger

from bench import greedy, heading, in_parallel, listed, pendulum_score, row, run_parts
from ctrl_agents import AdvantageUpdating, DivergenceError, PhiBEQ, QLearning, collect
from ctrl_envs import PendulumEnv
from ctrl_envs.checks import Array
from ctrl_envs.env import Policy

UPDATES, ROWS, SECONDS, BETA = 8000, 100_000, 400, 0.5
SEEDS = range(3)
OURS = {"PhiBE-Q": PhiBEQ, "Q-learning": QLearning, "advantage updating": AdvantageUpdating}
DQN_GRID = [{"learning_rate": rate, "every": every} for rate, every in ((2e-3, 20), (2e-3, 4), (5e-4, 1))]
GRIDS: dict[str, list[dict[str, Any]]] = {
    "PhiBE-Q": [{}],
    "Q-learning": [{}, {"target_rate": 0.25}, {"target_rate": 1.0, "learning_rate": 5e-4}],
    "advantage updating": [{}, {"learning_rate": 5e-4}, {"learning_rate": 5e-3}],
    "SB3 DQN": DQN_GRID,
}
Run = Callable[[str, float, int, dict[str, Any]], float]


def make_dqn(env: gym.Env, dt: float, seed: int, setting: dict[str, Any], **more: Any) -> DQN:
    """Rewards are scaled to those of Pendulum-v1, as its defaults expect."""
    rate = setting["learning_rate"]
    return DQN(
        "MlpPolicy",
        gym.wrappers.TransformReward(env, lambda reward: 20 * float(reward)),
        learning_rate=lambda remaining: rate * remaining,
        gamma=math.exp(-BETA * dt),
        batch_size=256,
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
        **more,
    )


def dqn_policy(model: DQN) -> Policy:
    return lambda obs: model.predict(obs, deterministic=True)[0]


def offline_run(method: str, dt: float, seed: int, setting: dict[str, Any]) -> float:
    env = PendulumEnv(dt=dt)
    data = collect(env, ROWS, seed=seed)
    if method in OURS:
        return pendulum_score(greedy(OURS[method](env, seed=seed, **setting).fit(data, UPDATES)), dt)
    model = make_dqn(env, dt, seed, setting, buffer_size=ROWS)
    model.set_logger(Logger(None, []))
    buffer = model.replay_buffer
    assert buffer is not None
    buffer.observations[:, 0], buffer.next_observations[:, 0] = data.obs, data.next_obs
    buffer.actions[:, 0, 0], buffer.rewards[:, 0], buffer.full = data.action, 20 * dt * data.reward_rate, True
    for done in range(0, UPDATES, setting["every"]):
        model._current_progress_remaining = 1 - done / UPDATES
        model.train(setting["every"], 256)
        model.q_net_target.load_state_dict(model.q_net.state_dict())
    return pendulum_score(dqn_policy(model), dt)


def online_run(method: str, dt: float, seed: int, setting: dict[str, Any]) -> float:
    env, steps, interval = PendulumEnv(dt=dt), round(SECONDS / dt), SECONDS / UPDATES
    if method in OURS:
        agent = OURS[method](env, seed=seed, update_interval=interval, **setting)
        return pendulum_score(greedy(agent.learn(steps)), dt)
    schedule = {"train_freq": max(1, round(interval / dt)), "gradient_steps": max(1, round(dt / interval))}
    every = max(1, round(setting["every"] * interval / dt))
    model = make_dqn(env, dt, seed, setting, target_update_interval=every, exploration_fraction=0.25, **schedule)
    return pendulum_score(dqn_policy(model.learn(steps)), dt)


def guarded(run: Run, *job: Any) -> float:
    try:
        return run(*job)
    except DivergenceError:
        return -math.inf


def mean_and_range(scores: Array) -> str:
    return "{} ({} to {})".format(*(listed([each], ".0f") for each in (scores.mean(), scores.min(), scores.max())))


def over_grids(run: Run, methods: list[str], dts: list[float]) -> dict[tuple[str, float], Array]:
    """The scores by setting and seed. Holding an action for 0.05 s is the plain run at that dt, so that is run once."""
    same = {(m, dt): ("SB3 DQN", max(dt, 0.05)) if "repeat" in m else (m, dt) for m in methods for dt in dts}
    distinct = list(dict.fromkeys(same.values()))
    jobs = [(run, m, dt, seed, setting) for m, dt in distinct for setting in GRIDS[m] for seed in SEEDS]
    found = iter(in_parallel(guarded, jobs))
    scores = {(m, dt): np.array([[next(found) for _ in SEEDS] for _ in GRIDS[m]]) for m, dt in distinct}
    return {cell: scores[plain] for cell, plain in same.items()}


def compare(run: Run, methods: list[str], dts: list[float], title: str, name: str) -> None:
    tried = over_grids(run, methods, dts)
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    heading("Δt", *map(str, dts), seeds=SEEDS)
    for method in methods:
        for dt in dts:
            print(f"{method} at {dt}, by setting and seed: {tried[method, dt].round().tolist()}")
        scores = np.array([max(tried[method, dt], key=np.mean) for dt in dts])
        row(method, *map(mean_and_range, scores))
        lead = method == "PhiBE-Q"
        (line,) = axes.plot(dts, scores.mean(axis=1), "o-" if lead else "o--", label=method, zorder=2 + lead)
        axes.fill_between(dts, scores.min(axis=1), scores.max(axis=1), color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="sampling interval Δt (s)", ylabel="score (mean and range of 3 seeds)", title=title)
    axes.set_xticks(dts, map(str, dts))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=math.ceil(len(methods) / 2))
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / name, dpi=110)


def offline() -> None:
    """100,000 independent transitions"""
    title = "Pendulum swing-up from 100,000 transitions and 8,000 updates"
    compare(offline_run, list(GRIDS), [0.001, 0.01, 0.05, 0.2], title, "score_against_dt.png")


def online() -> None:
    """400 s of simulated time"""
    title = "Pendulum swing-up online: 400 s of experience, at most 8,000 updates"
    compare(online_run, [*GRIDS, "SB3 DQN, action repeat"], [0.005, 0.05, 0.2], title, "score_against_dt_online.png")


if __name__ == "__main__":
    run_parts(__doc__, offline, online)
