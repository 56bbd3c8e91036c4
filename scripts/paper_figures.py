"""Draw the three figures of Zhu and Ren, with gain error and regret beside the distance in θ.

python scripts/paper_figures.py [--out docs/figures] [--seeds 3]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from ctrl_agents import collect, paper
from ctrl_envs import LQREnv
from ctrl_envs.checks import Array

STEP = 0.1
MEASURES = ("|θ − θ*|", "relative gain error", "regret")
FLOOR = 1e-12
Curve = Callable[[int], Array]  # from a seed to a path of θ


def start(seed: int) -> Array:
    """A random θ₀ that is concave in the action."""
    return np.random.default_rng(seed).uniform([-1, -0.5, -1.5, -1], [1, 0.5, -0.5, 1])


def exact_theta(env: LQREnv) -> Array:
    problem = env.problem()
    value, beta = problem.value(problem.optimal_gain()), problem.beta
    P, A, B = value.P.item(), env.sde.A.item(), env.sde.B.item()
    return np.array([(-1 - 2 * P * A) / beta, -2 * P * B / beta, -1 / beta, -value.c])


def measures(env: LQREnv, path: Array) -> Array:
    """Regret is that of the unclipped gain acting continuously, over starts uniform in [−1, 1]."""
    problem, A, B = env.problem(), env.sde.A.item(), env.sde.B.item()
    best, gain = problem.optimal_gain().item(), path[:, 1] / (2 * path[:, 2])

    def cost(k: Array | float) -> Array:
        decay = np.maximum(problem.beta - 2 * (A - B * k), FLOOR)
        return (1 + k * k) / decay * (1 / 3 + env.sde.covariance_rate.item() / problem.beta)

    distance = np.linalg.norm(path - exact_theta(env), axis=1)
    return np.maximum([distance, np.abs(gain / best - 1), cost(gain) - cost(best)], FLOOR)


def known(env: LQREnv, steps: int, dt: float) -> Curve:
    sampled = LQREnv(sigma=np.sqrt(env.sde.covariance_rate), dt=dt or 1.0, discount_rate=env.problem().beta)
    problem = (paper.known_transitions if dt else paper.known_dynamics)(sampled, paper.lqr_basis)
    return lambda seed: problem.iterate(steps, STEP, start(seed))


def sampled(env: LQREnv, steps: int, batch_size: int, bellman: bool = False) -> Curve:
    def step_size(n: int) -> float:  # it decreases in the second half if there is noise, as the paper says
        return STEP / (1 + 20 * max(0.0, n / steps - 0.5)) if env.sde.covariance_rate.any() else STEP

    def curve(seed: int) -> Array:
        data = collect(env, 200_000, seed=seed)
        problem = paper.from_data(data, env.action_space, env.problem().beta, paper.lqr_basis, bellman=bellman)
        return problem.iterate(steps, step_size, start(seed), batch_size=batch_size, seed=seed)

    return curve


def draw(title: str, envs: list[LQREnv], curves: Callable[[LQREnv], dict[str, Curve]], seeds: int) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle(f"{title} (median and range of {seeds} seeds)")
    for env, axes in zip(envs, figure.subplots(2, 3, sharex=True), strict=True):
        for label, curve in curves(env).items():
            runs = np.stack([measures(env, curve(seed)) for seed in range(seeds)], axis=1)
            for axis, values in zip(axes, runs, strict=True):
                (line,) = axis.semilogy(np.median(values, axis=0), label=label, linewidth=1.2)
                band = values.min(axis=0), values.max(axis=0)
                axis.fill_between(range(values.shape[1]), *band, color=line.get_color(), alpha=0.15, linewidth=0)
        for axis, name in zip(axes, MEASURES, strict=True):
            axis.set(title=f"σ = {np.sqrt(env.sde.covariance_rate.item()):g}, β = {env.discount_rate:g}", ylabel=name)
            axis.grid(alpha=0.3)
    for axis in figure.axes[3:]:
        axis.set_xlabel("iteration")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.out.mkdir(parents=True, exist_ok=True)
    noisy = LQREnv(sigma=0.2, discount_rate=2)

    def over_dt(env: LQREnv) -> dict[str, Curve]:
        return {f"Δt = {dt}" if dt else "known dynamics": known(env, 1500, dt) for dt in (1, 0.1, 0.01, 0)}

    def over_batch(env: LQREnv) -> dict[str, Curve]:
        batches = {f"batch {size}": sampled(env, 1500, size) for size in (4, 64, 1024)}
        return {**batches, "known transitions": known(env, 1500, env.dt)}

    def against_q_learning(env: LQREnv) -> dict[str, Curve]:
        return {"PhiBE-Q": sampled(env, 4000, 64), "Q-learning": sampled(env, 4000, 64, bellman=True)}

    for name, title, calm, curves in (
        ("known_transitions", "Known transition law", LQREnv(), over_dt),
        ("batch_sizes", "Algorithm 1 at Δt = 0.1", LQREnv(), over_batch),
        ("q_learning", "Against Q-learning at Δt = 0.1, batch 64", LQREnv(discount_rate=2), against_q_learning),
    ):
        path = arguments.out / f"paper_{name}.png"
        draw(title, [calm, noisy], curves, arguments.seeds).savefig(path, dpi=90)
        print(path)


if __name__ == "__main__":
    main()
