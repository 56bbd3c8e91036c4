"""Accuracy and size of the linear agent."""

import resource
import time

import numpy as np
from scipy import linalg

from bench import in_parallel, run_parts, show
from ctrl_agents import PhiBEQ, Transitions, collect, policy_value
from ctrl_envs import LQREnv, MertonEnv, Uniform, merton
from ctrl_envs.checks import Array


def random_system(seed: int, states: int, actions: int) -> LQREnv:
    rng = np.random.default_rng(seed)
    A, B = 0.2 * rng.normal(size=(states, states)), rng.normal(size=(states, actions))
    return LQREnv(A, B, Q=1.0, R=0.1, sigma=0.1, dt=0.2, discount_rate=0.2)


def identified_gain(env: LQREnv, data: Transitions) -> Array:
    """Least squares for the discrete system, a matrix logarithm, and a Riccati solve with the true Q and R."""
    d, inputs = data.obs.shape[1], np.hstack([data.obs, data.action])
    flow = np.eye(inputs.shape[1])
    flow[:d] = np.linalg.lstsq(inputs, data.next_obs, rcond=None)[0].T
    A, B = np.hsplit(linalg.logm(flow).real[:d] / env.dt, [d])
    return LQREnv(A, B, env.Q, env.R).problem(env.discount_rate).optimal_gain()


def gain_errors(seed: int) -> list[float]:
    env = random_system(seed, 4, 2)
    data, best = collect(env, 100_000, seed=seed), env.problem().optimal_gain()
    learned = PhiBEQ(env, head="linear", seed=seed).fit(data).linear_policy()[0]
    gains = learned, env.problem().bellman_gain(env.dt), identified_gain(env, data)
    return [float(np.linalg.norm(gain - best) / np.linalg.norm(best)) for gain in gains]


def systems() -> None:
    """relative gain error on 20 random systems"""
    errors = np.array(in_parallel(gain_errors, zip(range(20))))
    for name, column in zip(("PhiBE-Q", "exact discrete Bellman", "identify, then Riccati"), errors.T, strict=True):
        show(f"{name} (median, worst)", [np.median(column), column.max()], ".2%")
    ratios = np.median(errors[:, 1]) / np.median(errors[:, 0]), np.median(errors[:, 1] / errors[:, 0])
    show("Bellman over PhiBE-Q (ratio of medians, median ratio)", ratios, ".1f")


def merton_shares(seed: int, rows: int) -> list[float]:
    env = MertonEnv()
    data = collect(env, rows, seed=seed)
    agents = (PhiBEQ(env, basis=merton.basis, diffusion=kind, seed=seed).fit(data) for kind in ("centered", "none"))
    return [float(agent.act([1.0], deterministic=True)[0]) for agent in agents]


def portfolio() -> None:
    """Merton's share, whose optimum is 0.889, from transitions of 0.1 years"""
    for rows in (1_000_000, 10_000_000):
        centered, none = zip(*in_parallel(merton_shares, [(seed, rows) for seed in range(3)]), strict=True)
        show(f"{rows:,} transitions", centered, ".3f")
    show("with no diffusion term", none, ".3f")


def covers(seed: int, trajectories: bool) -> bool:
    env = LQREnv([[0.0, 1.0], [-1.0, -0.5]], [0, 1], sigma=0.2, action_limit=np.inf, dt=0.01, duration=1)
    gain, start = np.array([[0.5, 0.8]]), np.array([[0.8, 0.0]])
    data = collect(env, 10_000, Uniform(0.05, (-1, 1)), trajectories=trajectories, seed=seed)
    found = policy_value(lambda s: -s @ gain.T, data, action_space=env.action_space, beta=1, start=start)
    return bool(found.interval[0] <= env.problem().value(gain)(start)[0] <= found.interval[1])


def coverage() -> None:
    """how often the 95% interval of policy_value holds the Lyapunov solution, in 1,000 repeats"""
    for name, trajectories in (("independent transitions", False), ("trajectories", True)):
        show(name, [np.mean(in_parallel(covers, [(seed, trajectories) for seed in range(1000)]))], ".1%")


def size() -> None:
    """8 states, 3 actions and a million transitions"""
    env = random_system(0, 8, 3)
    data, started = collect(env, 1_000_000, seed=0), time.perf_counter()
    PhiBEQ(env, head="linear", seed=0).fit(data)
    show("seconds to fit", [time.perf_counter() - started], ".1f")
    show("peak GB of the whole process", [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9], ".2f")


if __name__ == "__main__":
    run_parts(__doc__, size, systems, portfolio, coverage)
