"""Gymnasium's control envs, with `PhiBEQ(env).learn(n)` and no options."""

import time
from functools import partial
from typing import Any

import gymnasium as gym

from bench import heading, in_parallel, kept, listed, row, run_parts
from ctrl_agents import PhiBEQ
from field_envs import greedy_score, make

CHECKS, EPISODES, GLANCE = 5, 20, 3  # a glance is the episodes of a check that only shows the course of a run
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
    "cartpole-balance_sparse": (20_000, 1),
    "cartpole-swingup_sparse": (50_000, 3),
    "point_mass-easy": (30_000, 1),
    "reacher-hard": (50_000, 1),
    "ball_in_cup-catch": (30_000, 1),
    "pendulum-swingup": (30_000, 3),
    "finger-turn_easy": (50_000, 1),
    "acrobot-swingup_sparse": (50_000, 1),
}
VECTORS = [  # the copies, and the number of seeds
    ("MountainCar-v0", 8, 1),
    ("MountainCar-v0", 64, 1),
    ("LunarLander-v3", 8, 1),
    ("LunarLander-v3", 64, 3),
    ("Swimmer-v5", 64, 1),
    ("HalfCheetah-v5", 8, 1),
    ("HalfCheetah-v5", 64, 5),
    ("Ant-v5", 8, 1),
    ("Hopper-v5", 64, 1),
    ("BipedalWalker-v3", 64, 1),
    ("LunarLanderContinuous-v3", 64, 1),
    ("dm_control/cartpole-swingup-v0", 64, 3),
]
SPARSE_COPIES = 64


@kept
def one_run(name: str, steps: int, seed: int, copies: int = 1, checked: int = GLANCE) -> dict[str, Any]:
    """The final policy's return, those of `checked` episodes on the way, and the processor seconds of learning."""
    env = make(name) if copies == 1 else gym.vector.SyncVectorEnv([partial(make, name)] * copies)
    scores: list[float] = []
    started, checking = time.process_time(), 0.0

    def check(agent: Any) -> None:
        nonlocal checking
        if len(scores) < CHECKS - 1 and agent.num_timesteps >= steps * (len(scores) + 1) / CHECKS:
            before = time.process_time()
            scores.append(greedy_score(agent, name, checked)["return"])
            checking += time.process_time() - before

    agent = PhiBEQ(env, seed=seed).learn(steps, check)
    found = {"seconds": time.process_time() - started - checking, "on the way": scores, "gamma": agent.gamma}
    return {**found, "return": greedy_score(agent, name, EPISODES)["return"]}


def cells(runs: list[dict[str, Any]]) -> list[str]:
    columns = [run["return"] for run in runs], [max(run["on the way"]) for run in runs], [runs[0]["seconds"]]
    return [listed(column, ",.0f") for column in columns]


def table(
    cases: dict[str, tuple[str, int, int, int]], published: dict[str, str] | None = None, checked: int = GLANCE
) -> None:
    """A case is an env, its steps, the number of seeds, and the number of copies."""
    columns = "Env", "Steps", "Return", "Best on the way", "Seconds", *(["Published"] if published else [])
    heading(*columns, seeds=range(max(seeds for _, _, seeds, _ in cases.values())))
    jobs = [(name, steps, k, copies, checked) for name, steps, seeds, copies in cases.values() for k in range(seeds)]
    found = iter(in_parallel(one_run, jobs))
    for label, (_, steps, seeds, _) in cases.items():
        row(
            label, f"{steps:,}", *cells([next(found) for _ in range(seeds)]), *([published[label]] if published else [])
        )


def envs() -> None:
    """the final policy, beside published results that were tuned for each env; about two hours"""
    cases = {name: (name, steps, seeds, 1) for name, (steps, seeds, _) in ENVS.items()}
    table(cases, {name: published for name, (_, _, published) in ENVS.items()}, checked=EPISODES)


def sparse() -> None:
    """dm_control tasks whose reward is sparse"""
    table({task: (f"dm_control/{task}-v0", steps, seeds, 1) for task, (steps, seeds) in SPARSE.items()})


def sparse_vectors() -> None:
    """the same tasks in a vector env of 64 copies, for the same number of steps"""
    table({task: (f"dm_control/{task}-v0", *budget, SPARSE_COPIES) for task, budget in SPARSE.items()})


def variants() -> None:
    """a shorter step, for the same simulated time"""
    names = "MountainCar-v0", "LunarLander-v3"
    table({f"{name} at a tenth of its Δt": (f"{name}@10", 10 * ENVS[name][0], 1, 1) for name in names})


def vectors() -> None:
    """vector envs, for the same number of steps"""
    steps = {name: ENVS[name][0] if name in ENVS else 100_000 for name, _, _ in VECTORS}
    table({f"{name}, {count} copies": (name, steps[name], seeds, count) for name, count, seeds in VECTORS})


def write_offs() -> None:
    """two robots in 64 copies, whose episodes both terminate and are written off"""
    table({f"{name}, 64 copies": (name, *ENVS[name][:2], 64) for name in ("Ant-v5", "Walker2d-v5")})


if __name__ == "__main__":
    run_parts(__doc__, envs, sparse, sparse_vectors, variants, vectors, write_offs)
