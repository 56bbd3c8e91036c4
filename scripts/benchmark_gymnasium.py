"""Gymnasium's control envs, with `PhiBEQ(env).learn(n)` and no options."""

import time
from functools import partial
from typing import Any

import gymnasium as gym

from bench import heading, in_parallel, kept, listed, row, run_parts
from ctrl_agents import PhiBEQ
from field_envs import greedy_score, make

CHECKS, EPISODES = 5, (3, 20)
# The steps, the number of seeds, and the tuned result in DLR-RM/rl-baselines3-zoo's benchmark.md.
ENVS = {
    "CartPole-v1": (60_000, 1, "DQN: 500 at 50,000"),
    "Acrobot-v1": (30_000, 1, "DQN: −77 at 100,000"),
    "MountainCar-v0": (60_000, 3, "DQN: −101 at 120,000"),
    "MountainCarContinuous-v0": (30_000, 1, "SAC: 95 at 50,000"),
    "Pendulum-v1": (20_000, 1, "SAC: −157 at 20,000"),
    "LunarLander-v3": (100_000, 3, "DQN: 154 at 100,000"),
    "LunarLanderContinuous-v3": (100_000, 3, "SAC: 260 at 500,000"),
    "BipedalWalker-v3": (100_000, 3, "SAC: 298 at 500,000"),
    "BipedalWalkerHardcore-v3": (100_000, 1, "TQC: 235 at 2 million"),
    "InvertedPendulum-v5": (30_000, 1, ""),
    "InvertedDoublePendulum-v5": (40_000, 3, ""),
    "Reacher-v5": (30_000, 1, ""),
    "Pusher-v5": (50_000, 1, ""),
    "Swimmer-v5": (100_000, 3, "SAC: 346 at a million"),
    "HalfCheetah-v5": (100_000, 3, "SAC: 9,535 at a million"),
    "Hopper-v5": (100_000, 3, "SAC: 2,326 at a million"),
    "Walker2d-v5": (100_000, 3, "SAC: 3,863 at a million"),
    "Ant-v5": (100_000, 3, "SAC: 4,616 at a million"),
    "Humanoid-v5": (100_000, 1, "SAC: 6,232 at 2 million"),
    "HumanoidStandup-v5": (50_000, 1, ""),
}
SPARSE = {
    "dm_control/ball_in_cup-catch-v0": 30_000,
    "dm_control/cartpole-swingup_sparse-v0": 50_000,
    "dm_control/pendulum-swingup-v0": 30_000,
}


@kept
def one_run(name: str, steps: int, seed: int, copies: int = 1) -> dict[str, Any]:
    """The final policy's return, those on the way, and the processor seconds spent in learning."""
    env = make(name) if copies == 1 else gym.vector.SyncVectorEnv([partial(make, name)] * copies)
    scores: list[float] = []
    started, checking = time.process_time(), 0.0

    def check(agent: Any) -> None:
        nonlocal checking
        if len(scores) < CHECKS - 1 and agent.num_timesteps >= steps * (len(scores) + 1) / CHECKS:
            before = time.process_time()
            scores.append(greedy_score(agent, name, EPISODES[0])["return"])
            checking += time.process_time() - before

    agent = PhiBEQ(env, seed=seed).learn(steps, check)
    found = {"seconds": time.process_time() - started - checking, "on the way": scores, "gamma": agent.gamma}
    return {**found, "return": greedy_score(agent, name, EPISODES[1])["return"]}


def cells(runs: list[dict[str, Any]]) -> list[str]:
    columns = [run["return"] for run in runs], [max(run["on the way"]) for run in runs], [runs[0]["seconds"]]
    return [listed(column, ",.0f") for column in columns]


def envs() -> None:
    """the final policy, beside published results that were tuned for each env; about two hours"""
    heading("Env", "Steps", "Return", "Best on the way", "Seconds", "Published", seeds=range(3))
    jobs = [(name, steps, seed) for name, (steps, seeds, _) in ENVS.items() for seed in range(seeds)]
    found = iter(in_parallel(one_run, jobs))
    for name, (steps, seeds, published) in ENVS.items():
        row(name, f"{steps:,}", *cells([next(found) for _ in range(seeds)]), published)


def single_runs(cases: dict[str, tuple[str, int, int, int]]) -> None:
    heading("Env", "Steps", "Return", "Best on the way", "Seconds", seeds=[0])
    for (label, job), run in zip(cases.items(), in_parallel(one_run, cases.values()), strict=True):
        row(label, f"{job[1]:,}", *cells([run]))


def sparse() -> None:
    """dm_control tasks whose reward is sparse"""
    single_runs({name: (name, steps, 0, 1) for name, steps in SPARSE.items()})


def variants() -> None:
    """a shorter step, and vector envs"""
    cases = {}
    for name in ("MountainCar-v0", "LunarLander-v3"):
        steps = ENVS[name][0]
        cases[f"{name} at a tenth of its Δt"] = f"{name}@10", 10 * steps, 0, 1
        cases |= {f"{name}, {copies} copies": (name, steps, 0, copies) for copies in (8, 64)}
    single_runs(cases)


if __name__ == "__main__":
    run_parts(__doc__, envs, sparse, variants)
