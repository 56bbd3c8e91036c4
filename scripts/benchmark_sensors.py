"""Noisy sensors, delays and hidden state, with default options but for `memory`. Each number is one seed."""

import warnings
from collections import deque
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TransformAction, TransformObservation
from scipy import linalg
from stable_baselines3 import DQN

from bench import heading, in_parallel, listed, medians, row, run_parts, show
from ctrl_agents import PhiBEQ, collect, evaluate
from ctrl_envs import LQREnv, OscillatorEnv, PendulumEnv, Uniform, episode_returns
from ctrl_envs.checks import Array
from hjb_grid import grid_policy

SEEDS, FINE = range(3), 0.001


class Delayed(gym.Wrapper):
    """Each action takes effect `steps` steps late."""

    def __init__(self, env: gym.Env, steps: int) -> None:
        super().__init__(env)
        self._steps, self._queue = steps, deque[Any]()

    def reset(self, **options: Any) -> Any:
        self._queue = deque([np.zeros(self.action_space.shape or ())] * self._steps)
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self._queue.append(action)
        return self.env.step(self._queue.popleft())


def showing(env_id: str, kept: list[int]) -> gym.Env:
    return TransformObservation(gym.make(env_id), lambda obs: obs[kept], Box(-np.inf, np.inf, (len(kept),)))


def partly_observed(name: str) -> tuple[gym.Env, int]:
    """The env, and the steps to learn for."""
    if name.startswith("our pendulum"):
        dt = float(name.rpartition("=")[2])
        return PendulumEnv(dt=dt, hidden=[2]), round(400 / dt)
    if name == "CartPole-v1":
        return showing(name, [0, 2]), 60_000
    return Delayed(gym.make("Pendulum-v1"), 3) if "delayed" in name else showing(name, [0, 1]), 30_000


PARTLY_OBSERVED = {  # each with its label in a table
    "Pendulum-v1": "Pendulum-v1, no velocity",
    "Pendulum-v1, delayed": "Pendulum-v1, actions three steps late",
    "CartPole-v1": "CartPole-v1, no velocities",
    "our pendulum, dt=0.05": "Our pendulum, no velocity, Δt = 0.05",
    "our pendulum, dt=0.001": "The same at Δt = 0.001",
}


def score(agent: Any, env: gym.Env) -> float:
    """On our pendulum, twenty times the return, acting at the env's own dt."""
    if isinstance(env, PendulumEnv):
        return 20 * evaluate(agent, env, 100).mean
    return evaluate(agent, env, 30, seed=1000).mean


def trajectories(env: Any, seed: int) -> Any:
    """200 of one second, from all over the region, with actions that change about every 0.1 s."""
    env.start, env.duration = env.region, 1.0
    return collect(env, 200_000, Uniform(0.15), trajectories=True, seed=seed)


def noisy_pendulum(noise: float, online: bool, seed: int) -> float:
    agent = PhiBEQ(PendulumEnv(dt=FINE, sensor_noise=noise), seed=seed)
    agent = agent.learn(200_000) if online else agent.fit(trajectories(PendulumEnv(dt=FINE, sensor_noise=noise), seed))
    return score(agent, PendulumEnv(dt=FINE, sensor_noise=noise))


class RoundedOscillator(OscillatorEnv):
    def observe(self, state: Array) -> Array:
        size = np.ptp(self.region, axis=0) / 100
        return np.round(state / size) * size


def oscillator_return(kind: str, seed: int) -> float:
    def make() -> OscillatorEnv:
        return (
            RoundedOscillator(dt=FINE)
            if kind == "rounded"
            else OscillatorEnv(dt=FINE, sensor_noise=0.03 * (kind == "noisy"))
        )

    if kind in ("grid", "idle"):
        policy = grid_policy(make()) if kind == "grid" else lambda obs: np.zeros(len(obs))
        return float(episode_returns(make(), policy, 500, control_dt=0.01).mean())
    return evaluate(PhiBEQ(make(), seed=seed).fit(trajectories(make(), seed)), make(), 500, control_dt=0.01).mean


def noise() -> None:
    """the pendulum and the oscillator at dt = 0.001"""
    heading("System", "Sensors", "Result", seeds=SEEDS)
    for size, online in ((0.03, False), (0.1, False), (0.03, True)):
        scores = in_parallel(noisy_pendulum, [(size, online, seed) for seed in SEEDS])
        row("Pendulum", f"{size:.0%} noise{', online for 200 s' * online}", listed(scores, ".0f"))
    jobs = [("grid", 0), ("idle", 0), *((kind, seed) for kind in ("noisy", "rounded") for seed in SEEDS)]
    grid, idle, *returns = in_parallel(oscillator_return, jobs)
    for label, found in zip(("3% noise", "Rounded to 1/100 of their range"), np.reshape(returns, (2, -1)), strict=True):
        row("Oscillator", label, listed((found - idle) / (grid - idle), ".0%"))


def with_memory(name: str, seed: int) -> float:
    env, steps = partly_observed(name)
    return score(PhiBEQ(env, seed=seed, memory=True).learn(steps), partly_observed(name)[0])


def memory() -> None:
    """velocities removed, or actions delayed by three steps; our pendulum learns for 400 s"""
    scores = in_parallel(with_memory, [(name, seed) for name in PARTLY_OBSERVED for seed in SEEDS])
    heading("Env", "Steps", "`memory=True`", seeds=SEEDS)
    for (name, label), found in zip(PARTLY_OBSERVED.items(), np.reshape(scores, (-1, len(SEEDS))), strict=True):
        row(label, f"{partly_observed(name)[1]:,}", listed(found, ".0f"))


def with_frames(name: str, seed: int) -> float:
    """DQN on four stacked frames, with the same discount and an update for each 0.05 s or each step."""

    def make() -> gym.Env:
        env = partly_observed(name)[0]
        if isinstance(space := env.action_space, Box):
            env = TransformAction(env, np.linspace(space.low, space.high, 5).__getitem__, Discrete(5))
        return FlattenObservation(FrameStackObservation(env, 4))

    (env, steps), own = partly_observed(name), name.startswith("our")
    dt = env.unwrapped.dt if own else 1.0  # type: ignore[attr-defined]
    every, scaled = (
        max(1, round(0.05 / dt)),
        gym.wrappers.TransformReward(make(), lambda r: float(r) * (20 if own else 1)),
    )
    schedule: dict[str, Any] = {"train_freq": every, "target_update_interval": 20 * every, "exploration_fraction": 0.25}
    gamma = float(np.exp(-0.5 * dt)) if own else 0.99
    model = DQN(
        "MlpPolicy", scaled, lambda left: 2e-3 * left, batch_size=256, gamma=gamma, seed=seed, **schedule
    ).learn(steps)
    envs, total, running = gym.vector.SyncVectorEnv([make] * 10), np.zeros(10), np.ones(10, bool)
    obs = envs.reset(seed=1000)[0]
    while running.any():
        obs, reward, terminated, truncated, _ = envs.step(model.predict(obs, deterministic=True)[0])
        total, running = total + reward * running, running & ~terminated & ~truncated
    return float(total.mean()) * (20 if own else 1)


def frame_stacking() -> None:
    """Stable-Baselines3's DQN on the same envs, with five levels for a Box; one seed"""
    scores = in_parallel(with_frames, [(name, 0) for name in PARTLY_OBSERVED])
    heading("Env", "DQN", seeds=[0])
    for label, found in zip(PARTLY_OBSERVED.values(), scores, strict=True):
        show(label, [found], ",.0f")


def lqg_ratio(seed: int) -> float:
    """A damped mass on a spring whose position alone is read, with noise."""

    def make(duration: float) -> LQREnv:
        system: dict[str, Any] = {
            "A": [[0, 1], [-1, -0.3]],
            "B": [0, 1],
            "R": 0.1,
            "sigma": [0, 0.5],
            "action_limit": np.inf,
        }
        return LQREnv(
            **system,
            dt=0.05,
            discount_rate=0.01,
            duration=duration,
            hidden=[1],
            sensor_noise=0.1,
            start=([0, 0], [0, 0]),
        )

    env = make(100)
    data = collect(env, 40_000, Uniform(0.5, (-1, 1)), trajectories=True, seed=seed)
    agent = PhiBEQ(env, head="linear", memory=True, seed=seed).fit(data)
    F, G, process = env.sde.transition(env.dt)
    sensor = np.array([[(0.1 / np.sqrt(3)) ** 2]])
    cost = linalg.solve_discrete_are(F, G, env.Q, env.R)
    prior = linalg.solve_discrete_are(F.T, np.eye(2, 1), process, sensor)
    posterior = prior - np.outer(prior[0], prior[0]) / (prior[0, 0] + sensor[0, 0])
    least = np.trace(cost @ process) + np.trace((F.T @ cost @ F + env.Q - cost) @ posterior)
    return -evaluate(agent, make(400), 100).mean / 400 / least


def lqg() -> None:
    """the linear head's mean cost over the exact LQG controller's"""
    show("Cost over the exact LQG controller's", in_parallel(lqg_ratio, zip(SEEDS)), ".3f")


def warns(env: gym.Env, steps: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        PhiBEQ(env, seed=0, update_interval=1e9).learn(steps)
    return any("memory=True" in str(each.message) for each in caught)


def warning() -> None:
    """whether the hidden-state warning fires without memory, and what memory costs"""
    warned = [warns(env, steps // 6) for env, steps in map(partly_observed, PARTLY_OBSERVED)]
    row("Envs on which it warns without memory", f"{sum(warned)} of {len(warned)}")
    hidden = [PhiBEQ(showing("Pendulum-v1", [0, 1]), seed=0, memory=each) for each in (True, False)]
    agents = [agent.learn(1500) for agent in (*hidden, PhiBEQ(showing("Pendulum-v1", [0, 1, 2]), seed=0))]
    own, *others = medians(*(partial(agent.learn, 400) for agent in agents), turns=25)
    show("A step with memory over one without: on the same env, and with the velocity", own / np.array(others), ".2f")


if __name__ == "__main__":
    run_parts(__doc__, noise, memory, frame_stacking, lqg, warning)
