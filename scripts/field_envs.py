"""The field's usual envs for the benchmarks, at their own sampling rate and at others.

A name is a Gymnasium id, optionally followed by `@5` for a fifth of its Δt, or by `@random`.
"""

import math
import os
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import MountainCarEnv

EPISODE_STEPS = 1000  # of a MuJoCo env, at its own Δt


class Resampled(gym.Wrapper):
    """A MuJoCo env whose steps take a number of physics frames drawn from `frames`.

    Rewards are scaled by the step's length, so returns stay on the usual scale. Episodes last as long as before.
    """

    def __init__(self, env: gym.Env, frames: range, timestep: float) -> None:
        super().__init__(env)
        robot: Any = env.unwrapped
        self._robot, self._native, self._frames, self._time = robot, robot.dt, frames, 0.0
        robot.model.opt.timestep, robot.frame_skip = timestep, frames[-1]

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._time = 0.0
        return self.env.reset(**options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if len(self._frames) > 1:
            self._robot.frame_skip = int(self.np_random.integers(self._frames.start, self._frames.stop))
        obs, reward, terminated, _, _ = self.env.step(action)
        dt = self._robot.dt
        self._time += dt
        truncated = self._time > EPISODE_STEPS * self._native - 1e-6
        return obs, float(reward) * dt / self._native, terminated, truncated, {"dt": dt}


class FineMountainCar(MountainCarEnv):
    """MountainCar with each step cut into `parts`. A second is one of the original's steps."""

    def __init__(self, parts: int) -> None:
        super().__init__()
        self.dt = 1 / parts

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        position, speed = self.state
        speed += self.dt * ((action - 1) * self.force - math.cos(3 * position) * self.gravity)
        speed = min(max(speed, -self.max_speed), self.max_speed)
        position = max(position + self.dt * speed, self.min_position)
        self.state = position, max(speed, 0.0) if position == self.min_position else speed
        return np.array(self.state, np.float32), -self.dt, bool(position >= self.goal_position), False, {}


class FineLander(gym.Wrapper):
    """LunarLander with each step cut into `parts`. A second is one of the original's steps.

    It stands in for the env's Box2D world, and passes on that share of the engines' impulse and of the time.
    """

    FUEL = 0.0, 0.03, 0.3, 0.03

    def __init__(self, env_id: str, parts: int) -> None:
        super().__init__(gym.make(env_id, max_episode_steps=EPISODE_STEPS * parts))
        self.dt = 1 / parts
        self._game: Any = self.unwrapped

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        game, world, lander = self._game, self._game.world, self._game.lander
        speed, spin = lander.linearVelocity.copy(), lander.angularVelocity

        def advance(seconds: float, *iterations: int) -> None:
            lander.linearVelocity = speed + self.dt * (lander.linearVelocity - speed)
            lander.angularVelocity = spin + self.dt * (lander.angularVelocity - spin)
            world.Step(self.dt * seconds, *iterations)

        game.world = SimpleNamespace(Step=advance)
        obs, reward, terminated, truncated, info = self.env.step(action)
        game.world = world
        return obs, float(reward) + (not terminated) * (1 - self.dt) * self.FUEL[action], terminated, truncated, info


class Repeatable(gym.Wrapper):
    """For an env that draws on the system's entropy at each reset that has no seed."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._seeds = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is None:
            seed = int(self._seeds.integers(2**31))
        else:
            self._seeds = np.random.default_rng(seed)
        return self.env.reset(seed=seed, options=options)


def make(name: str) -> gym.Env:
    env_id, _, rate = name.partition("@")
    if env_id.startswith("dm_control/"):
        os.environ.setdefault("MUJOCO_GL", "disable")
        return gym.wrappers.FlattenObservation(gym.make(f"shimmy:{env_id}"))
    if env_id.startswith("Cont-"):
        motor = gym.make(f"gym_electric_motor:{env_id}", visualization=(), disable_env_checker=True)
        return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(Repeatable(motor)), 2000)
    if not rate:
        return gym.make(env_id)
    if env_id == "MountainCar-v0":
        return gym.wrappers.TimeLimit(FineMountainCar(int(rate)), 200 * int(rate))
    if env_id == "LunarLander-v3":
        return FineLander(env_id, int(rate))
    env = gym.make(env_id, max_episode_steps=round(EPISODE_STEPS * (5 if rate == "random" else int(rate))))
    robot: Any = env.unwrapped
    if rate == "random":
        return Resampled(env, range(1, robot.frame_skip + 1), robot.model.opt.timestep)
    return Resampled(env, range(1, 2), robot.dt / int(rate))


def steps_per_native_step(name: str) -> float:
    rate = name.partition("@")[2]
    return 5 / 3 if rate == "random" else float(rate or 1)


def greedy_score(model: Any, name: str, episodes: int) -> dict[str, float]:
    """The mean return and length, and how many episodes terminate, for anything with Stable-Baselines3's `predict`."""
    env, total, steps, crashes = make(name), 0.0, 0, 0
    for k in range(episodes):
        obs, ended = env.reset(seed=1000 + k)[0], False
        while not ended:
            obs, reward, terminated, truncated, _ = env.step(model.predict(obs, deterministic=True)[0])
            total, steps, ended = total + float(reward), steps + 1, terminated or truncated
        crashes += int(terminated)
    return {"return": total / episodes, "length": steps / episodes, "crashes": crashes}
