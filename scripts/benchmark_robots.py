"""Learning on the field's usual envs, with default options, beside Stable-Baselines3's SAC."""

import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from stable_baselines3 import SAC

import records
from bench import heading, in_parallel, kept, listed, medians, row, run_parts, show
from ctrl_agents import PhiBEQ, QLearning
from field_envs import greedy_score, make, steps_per_native_step

STEPS, CHECKS = 100_000, 10  # at the env's own Δt
CHEETAH, SEEDS = "HalfCheetah-v5", range(3)
PLOT_CHECKS = 4  # tenths of a full run
LIKE_OURS: dict[str, Any] = {"policy_kwargs": {"net_arch": [128, 128]}, "batch_size": 128, "learning_rate": 1e-3}
MOTOR = "Cont-CC-PMSM-v0"
RATES = {0.002: f"{CHEETAH}@25", 0.01: f"{CHEETAH}@5", 0.05: CHEETAH}


def learner(method: str, name: str, seed: int) -> Any:
    given: dict[str, Any] = {"gamma": 0.9} if name == MOTOR else {}
    if "SAC" not in method:
        return {"PhiBE-Q": PhiBEQ, "Q-learning": QLearning}[method](make(name), seed=seed, **given)
    finer = round(steps_per_native_step(name))  # the same discount and as many updates for each simulated second
    matching = {"gamma": 0.99 ** (1 / finer), "train_freq": finer, "learning_starts": 100 * finer, **given}
    return SAC("MlpPolicy", make(name), seed=seed, **matching, **(LIKE_OURS if method == "small SAC" else {}))


@kept
def curve(method: str, name: str, seed: int, checks: int = CHECKS) -> dict[str, list[float]]:
    """The greedy score, the processor seconds spent in training and the updates, after each tenth of a run."""
    model, spent = learner(method, name, seed), 0.0
    steps = round(STEPS * steps_per_native_step(name) / CHECKS)
    found: dict[str, list[float]] = {}
    for check in range(1, checks + 1):
        started = time.process_time()
        model.learn(steps, **({"reset_num_timesteps": False} if isinstance(model, SAC) else {}))
        spent += time.process_time() - started
        score = greedy_score(model, name, 1 if check < checks else 3 if "@" in name else 10)
        updates = model._n_updates if isinstance(model, SAC) else model.num_updates
        for key, value in {**score, "seconds": spent, "updates": updates}.items():
            found.setdefault(key, []).append(value)
        print(f"{method} {name} {seed}: {found['return'][-1]:.0f} after {check * steps:,} steps", flush=True)
    return found


def final_returns(method: str, names: list[str], seeds: range = SEEDS) -> None:
    found = iter(in_parallel(curve, [(method, name, seed) for name in names for seed in seeds]))
    heading("Env", "Return", "Mean", "Episodes that terminate", "Updates", seeds=seeds)
    for name in names:
        runs = [next(found) for _ in seeds]
        returns, crashes = ([run[key][-1] for run in runs] for key in ("return", "crashes"))
        cells = listed(returns, ",.0f"), listed([np.mean(returns)], ",.0f"), listed(crashes, "g")
        row(name if method == "PhiBE-Q" else f"{name}, {method}", *cells, f"{runs[0]['updates'][-1]:,}")


def native() -> None:
    """100,000 steps at the env's own dt"""
    final_returns("PhiBE-Q", ["dm_control/cartpole-swingup-v0"])


def unseen() -> None:
    """more dm_control tasks; one seed, and three for the finger, whose score varies most"""
    tasks = "walker-walk", "reacher-easy"
    final_returns("PhiBE-Q", [f"dm_control/{task}-v0" for task in tasks], range(1))
    final_returns("PhiBE-Q", ["dm_control/finger-spin-v0"])


def step_time() -> None:
    """a HalfCheetah step, in turns with SAC; run it on an idle machine"""
    ours, theirs = learner("PhiBE-Q", CHEETAH, 0).learn(400), learner("SAC", CHEETAH, 0).learn(150)
    own, other = medians(lambda: ours.learn(128), lambda: theirs.learn(128, reset_num_timesteps=False), turns=5)
    show("Our milliseconds, SAC's, and the ratio", [own / 0.128, other / 0.128, own / other], ".2f")


def on_the_motor(method: str, seeds: range) -> None:
    runs = in_parallel(curve, [(method, MOTOR, seed) for seed in seeds])
    returns, crashes = ([run[key][-1] for run in runs] for key in ("return", "crashes"))
    heading("Method", "Return", "Episodes that exceed the current limit", seeds=seeds)
    row(method, listed(returns, ".1f"), listed(crashes, "g"))


def motor() -> None:
    """100,000 steps with gamma = 0.9, on episodes of 2,000 steps"""
    on_the_motor("PhiBE-Q", SEEDS)


def sac_motor() -> None:
    """the same for SAC; one seed"""
    on_the_motor("SAC", range(1))


def speed() -> None:
    """processor time on HalfCheetah, side by side with SAC"""
    theirs, *ours = in_parallel(curve, [("SAC", CHEETAH, 0), *(("PhiBE-Q", CHEETAH, seed) for seed in SEEDS)])
    row("SAC", f"{theirs['return'][-1]:.0f} in {theirs['seconds'][-1]:.0f} s")
    show("our time over SAC's", [run["seconds"][-1] / theirs["seconds"][-1] for run in ours], ".2f")
    reached = [np.where(np.array(run["return"]) >= theirs["return"][-1], run["seconds"], np.inf).min() for run in ours]
    show("the same, until we have its score", np.array(reached) / theirs["seconds"][-1], ".2f")


def rates() -> None:
    """the same simulated time at other sampling rates"""
    final_returns("PhiBE-Q", [f"{CHEETAH}@5", f"{CHEETAH}@25", f"{CHEETAH}@random", "Hopper-v5@8"])


def against_dt(method: str) -> list[float]:
    return [
        run["return"][-1] for run in in_parallel(curve, [(method, name, 0, PLOT_CHECKS) for name in RATES.values()])
    ]


def sac_rates() -> None:
    """SAC's score on HalfCheetah against dt, on seed 0; action repeat gives the process of the env's own dt"""
    heading("Δt", *map(str, RATES), seeds=range(2))
    scores, other_seed = against_dt("small SAC"), curve("small SAC", CHEETAH, 1, PLOT_CHECKS)["return"][-1]
    lines = {"matching γ": scores, "action repeat": [scores[-1]] * 3, "action repeat, seed 1": [other_seed] * 3}
    for label, line in lines.items():
        row(f"SAC, {label}", *(listed([score], ",.0f") for score in line))


def plot() -> None:
    """our own scores in the same way, drawn beside the record of `sac_rates`"""
    heading("Δt", *map(str, dts := list(RATES)), seeds=[0])
    scores = {method: against_dt(method) for method in ("PhiBE-Q", "Q-learning")}
    for method, line in scores.items():
        row(method, *(listed([score], ",.0f") for score in line))
    for label, *cells in records.read("robots.sac_rates")["rows"]:
        scores[label] = [float(cell.replace(",", "").replace("−", "-")) for cell in cells]
    title = f"HalfCheetah after {STEPS * PLOT_CHECKS // CHECKS:,} updates"
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for method, line in scores.items():
        axes.plot(dts, line, "o-" if method == "PhiBE-Q" else "o--", label=method)
    axes.set(xscale="log", xlabel="sampling interval Δt (s)", ylabel="return", title=title)
    axes.set_xticks(dts, map(str, dts))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(records.ROOT / "docs" / "figures" / "cheetah_against_dt.png", dpi=110)


if __name__ == "__main__":
    run_parts(__doc__, native, unseen, step_time, motor, sac_motor, speed, rates, sac_rates, plot)
