"""From the log of a running system to a policy, with default options, judged on the true system.

The systems and the public data set are not part of the project. Parts that need them are skipped where they are absent.
"""

import importlib
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

import other_systems
from ctrl_agents import PhiBEQ, Transitions, UnsafeControllerError, collect, evaluate
from ctrl_envs import GlucoseEnv
from ctrl_envs.checks import Array
from ctrl_envs.glucose import Pump, risk
from robot_logs import robot_log

SHARED = Path(__file__).resolve().parents[2] / "shared"


def systems() -> Any:
    sys.path.append(str(SHARED))
    return importlib.import_module("running_systems")


def system_named(name: str, finer: int = 1, noise: float = 0.0) -> Any:
    """`noise` is that of the sensors, as a share of each reading's spread. Set points are read exactly."""
    system = getattr(other_systems if hasattr(other_systems, name) else systems(), name)()
    log = systems().play(system, system.controller, n=50, dither=0.05)[0]
    spread = noise * log["obs"].std(axis=0) * ((log["obs"] != log["next_obs"]).mean(axis=0) > 0.5)
    exact, own = system.observe, np.random.default_rng(7)
    system.observe = lambda x, rng: exact(x, rng) + spread * own.standard_normal((len(x), len(spread)))
    system.dt, system.steps = system.dt / finer, system.steps * finer
    return system


def fitted(data: Transitions, low: Array, high: Array, seed: int, **options: Any) -> Any:
    spaces = {
        "observation_space": Box(-np.inf, np.inf, data.obs.shape[1:]),
        "action_space": Box(low, high, dtype=np.float64),
    }
    return PhiBEQ(**spaces, dt=float(np.median(data.dt)), seed=seed, **options).fit(data)


def played(system: Any, agent: Any) -> float:
    return systems().play(system, lambda obs, state: agent.predict(obs, state, deterministic=True))[1]


def described(agent: Any, true: float, reference: float, started: float) -> dict[str, Any]:
    check = agent.check
    return {
        "ratio": true / reference,
        "true": true,
        "expected": check.expected_return,
        "covered": bool(check.interval[0] <= true <= check.interval[1]),
        "outcome": check.outcome,
        "seconds": time.process_time() - started,
    }


def one_system(
    name: str, seed: int, finer: int = 1, noise: float = 0.0, episodes: int = 50, dither: float = 0.05, **options: Any
) -> dict[str, Any]:
    """The ratio is of the cost to the controller's own, without dither and on the same starts."""
    system, play, started = system_named(name, finer, noise), systems().play, time.process_time()
    log = play(system, system.controller, n=episodes, seed=seed + 1, dither=dither, hold=5 * finer)[0]
    try:
        agent = fitted(Transitions(**log), system.low, system.high, seed, **options)
    except UnsafeControllerError:
        return {"outcome": "refused"}
    return described(agent, played(system, agent), play(system, system.controller)[1], started)


def one_dmsd(seed: int) -> dict[str, Any]:
    file, system, started = np.load(SHARED / "data/neorl2_dmsd.npz"), systems().Springs(), time.process_time()
    data = Transitions(file["obs"], file["action"], file["reward"] / system.dt, file["next_obs"], system.dt)
    agent = fitted(data, system.low, system.high, seed)
    found = described(agent, played(system, agent), 1.0, started)
    return {**found, "ratio": system.normalised(found["true"])}


def glucose_days(env: gym.Env, policy: Any, days: int = 40) -> tuple[float, float]:
    """The mean risk, and the share of the time below 70 mg/dL."""
    levels = []
    for day in range(days):
        obs, state, ended = env.reset(seed=1000 + day)[0], None, False
        while not ended:
            action, state = policy(obs, state)
            obs, _, _, ended, info = env.step(action)
            levels.append(info["glucose"])
    return float(risk(np.array(levels)).mean()), float(np.mean(np.array(levels) < 70))


def pump(env: Any) -> Any:
    def policy(obs: Array, state: Any) -> tuple[Array, Any]:
        state = state or Pump(noise=0.0)
        return state.act(obs[None], env.action_space, env.dt, np.random.default_rng(0))[0], state

    return policy


def one_patient(patient: int, seed: int) -> dict[str, Any]:
    env, started = GlucoseEnv(patient), time.process_time()
    try:
        agent = PhiBEQ(env, memory=True, seed=seed).fit(collect(env, 100 * 288, env.behaviour, seed=seed))
    except UnsafeControllerError:
        return {"outcome": "refused"}
    ours, theirs = (
        glucose_days(env, lambda obs, state: agent.predict(obs, state, deterministic=True)),
        glucose_days(env, pump(env)),
    )
    return {**described(agent, -ours[0], -theirs[0], started), "low": ours[1], "pump's low": theirs[1]}


def one_robot(name: str, kind: str, seed: int, **options: Any) -> dict[str, Any]:
    data, started = robot_log(name, kind), time.process_time()
    agent = PhiBEQ(gym.make(name), seed=seed, **options).fit(data)
    return described(agent, evaluate(agent, gym.make(name)).mean, agent.check.logged_return, started)


def balancing(obs: Array, rng: np.random.Generator) -> Array:
    """Loses the pole in the end, since it ignores the cart and often slips."""
    return np.where(rng.random(len(obs)) < 0.3, rng.integers(2, size=len(obs)), obs[:, 2] + 0.1 * obs[:, 3] > 0)


def pumping(obs: Array, rng: np.random.Generator) -> Array:
    cos, sin, speed = obs.T
    push = np.where(
        cos > 0.9, -10 * sin - 2 * speed, 0.3 * speed * (15 - speed**2 / 2 - 15 * cos) * (np.abs(speed) < 3)
    )
    return np.where(rng.random(len(obs)) < 0.15, rng.integers(3, size=len(obs)), 1 + np.sign(push) * (np.abs(push) > 1))


def one_switch(name: str, seed: int) -> dict[str, Any]:
    """Discrete actions. The ratio is of the return to the log's."""
    env, rng, started = gym.make(name), np.random.default_rng(seed), time.process_time()
    law = balancing if name == "CartPole-v1" else pumping
    try:
        agent = PhiBEQ(env, seed=seed).fit(
            collect(env, 10_000, lambda obs: law(obs, rng).astype(int), trajectories=True, seed=seed)
        )
    except UnsafeControllerError:
        return {"outcome": "refused"}
    return described(agent, evaluate(agent, env, 50).mean, agent.check.logged_return, started)
