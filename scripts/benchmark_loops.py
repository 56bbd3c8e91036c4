"""From the log of a loop in automatic to a controller, judged on the true plant beside a SIMC PI.

Plants, loads, tunings, sensors and loggers are drawn at random. Nothing here is code that the fit uses.
"""

from typing import NamedTuple

import numpy as np

from bench import heading, in_parallel, row, run_parts
from benchmark_plants import Channel, Process, fitted, following, lags, pi, residence_time, trial
from ctrl_agents import UnsafeControllerError
from ctrl_envs.checks import Array

MOVES = "none", "steps", "none", "dither", "none", "steps"  # by the seed, in turn
SEEDS = range(2000, 2120)  # the test of excitation was chosen on others


class Loop(NamedTuple):
    channel: Channel
    dt: float
    tuning: tuple[float, float]  # SIMC's gain and integral time for the true plant
    noise: float
    moves: str
    y: Array
    u: Array


def random_plant(rng: np.random.Generator) -> tuple[Channel, float, float, float]:
    """A plant, and the gain, the lag and the dead time that Skogestad's half rule reduces it to."""
    times = np.array([1.0, *np.sort(rng.uniform(0.05, 0.8, rng.integers(3)))[::-1]])
    gain, delay = rng.choice([-1, 1, 1]) * rng.uniform(0.5, 2), float(np.exp(rng.uniform(np.log(0.05), np.log(1.5))))
    half = times[1:2].sum() / 2
    return Channel([gain], lags(*times), delay), gain, 1 + half, delay + half + times[2:].sum()


def random_load(rng: np.random.Generator, rows: int) -> Array:
    """Wandering, in steps, or in cycles; with a spread of 1."""
    kind, length = rng.integers(3), rng.uniform(50, 400)
    if kind == 0:
        load = np.convolve(rng.standard_normal(rows + 2000), np.exp(-np.arange(2001) / length), "valid")
    elif kind == 1:
        load = rng.standard_normal(rows)[np.cumsum(rng.random(rows) < 1 / length)]
    else:
        load = np.sin(np.arange(rows)[:, None] / length * [2.0, 4.7, 0.6] + rng.uniform(0, 6, 3)) @ [1, 0.4, 0.6]
    return (load - load[0]) / (load.std() or 1.0)


def logged_loop(seed: int) -> Loop:
    rng, moves = np.random.default_rng(seed), MOVES[seed % len(MOVES)]
    channel, gain, lag, delay = random_plant(rng)
    dt, rows = residence_time(channel) / rng.uniform(15, 40), int(rng.choice([1500, 3000]))
    delay += dt / 2
    tuning = lag / (2 * gain * delay), min(lag, 8 * delay)
    substeps = int(rng.choice([1, 1, 1, 3]))  # the controller may run faster than the logger
    integral_time = tuning[1] * rng.uniform(0.8, 3) if rng.random() < 0.8 else np.inf
    control = pi(tuning[0] * rng.uniform(0.2, 1), integral_time, dt / substeps)
    load, noise = rng.uniform(0.03, 0.25) * random_load(rng, rows), rng.uniform(0.002, 0.02)
    aim = np.repeat(rng.uniform(0.3, 1, 12) * (-1) ** np.arange(12), rows // rng.integers(3, 9) + 1) * (
        moves == "steps"
    )
    dither = np.repeat(rng.choice([-0.4, 0.4], rows), rng.integers(3, 30)) * (moves == "dither")
    process, true, y, u = Process([[channel]], dt / substeps), np.zeros(1), np.zeros((rows, 1)), np.zeros((rows, 1))
    for t, k in np.ndindex(rows, substeps):
        reading = true + noise * rng.standard_normal()
        action = control(reading, aim[t : t + 1] * (t > 40)) + dither[t]
        if not k:
            y[t], u[t] = reading, action
        true = process.step(action + load[t])
    y_step, u_step = rng.choice([1e-4, 1e-4, 0.02]), rng.choice([1e-4, 1e-4, 0.02])  # the logger rounds
    return Loop(channel, dt, tuning, noise, moves, y_step * np.round(y / y_step), u_step * np.round(u / u_step)[:-1])


def one_loop(seed: int) -> dict[str, object]:
    """The error over the PI's is infinite if the loop does not settle, and None if the fit is refused."""
    loop = logged_loop(seed)
    try:
        agent = fitted(loop.y, loop.u, loop.dt, tracking=True)
    except UnsafeControllerError as error:
        return {"seed": seed, "moves": loop.moves, "ratio": None, "why": str(error)}
    steps = round(15 * residence_time(loop.channel) / loop.dt)
    ours, theirs = (
        trial(Process([[loop.channel]], loop.dt), control, np.array([loop.noise]), loop.dt, steps)
        for control in (following(agent), pi(*loop.tuning, loop.dt))
    )
    return {"seed": seed, "moves": loop.moves, "ratio": ours[0] / theirs[0] if ours[2] else np.inf}


def loops() -> None:
    """120 logs, half of them with set-point steps or dither"""
    heading("The log's moves", "Pass", "Error over the PI's: median", "Worst", seeds=SEEDS)
    found = in_parallel(one_loop, zip(SEEDS))
    for moves in dict.fromkeys(MOVES):
        ratios = np.array([each["ratio"] for each in found if each["moves"] == moves], float)
        passed = ratios[~np.isnan(ratios)]
        errors = (f"{np.median(passed):.2f}", f"{passed.max():.2f}") if len(passed) else ("", "")
        row(moves.capitalize(), f"{len(passed)} of {len(ratios)}", *errors)


if __name__ == "__main__":
    run_parts(__doc__, loops)
