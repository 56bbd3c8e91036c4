"""From a log to a controller on textbook process plants, beside a PI controller tuned from the same log.

The plants are those of Åström and Hägglund's test batch, and Wood and Berry's column. They are simulated here from
their transfer functions, with no code that the fit uses.
"""

import resource
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from scipy import optimize, signal

from bench import heading, in_parallel, row, run_parts, show
from ctrl_agents import DivergenceError, PhiBEQ, SetPoints, Transitions
from ctrl_envs.checks import Array

ROWS, NOISE, LIMIT = 6000, 0.02, 10.0  # the noise is a share of the output's spread in the log
Controller = Callable[[Array, Array], Array]  # from the readings and the set points


class Channel(NamedTuple):
    numerator: list[float]
    denominator: Array
    delay: float


def lags(*times: float) -> Array:
    return np.poly(-1 / np.array(times)) * np.prod(times)


def batch() -> dict[str, Channel]:
    plants = {f"P1 T={T}": Channel([1], lags(T), 1) for T in (0.05, 0.3, 1, 4, 20, 100)}
    plants |= {f"P2 T={T}": Channel([1], lags(T, T), 1) for T in (0.1, 0.7, 4, 50)}
    plants |= {f"P3 T={T}": Channel([1], lags(1, T, T), 0) for T in (0.02, 0.2, 2, 10)}
    plants |= {f"P4 n={n}": Channel([1], lags(*[1] * n), 0) for n in (3, 5, 8)}
    plants |= {f"P5 a={a}": Channel([1], lags(1, a, a**2, a**3), 0) for a in (0.1, 0.4, 0.9)}
    plants |= {f"P6 L={L}": Channel([1], np.polymul([1, 0], lags(1 - L)), L) for L in (0.05, 0.3, 0.9)}
    plants |= {f"P7 T={T} L={L}": Channel([T], lags(T, 1 - L), L) for T, L in ((1, 0.3), (5, 0.7), (10, 0.1))}
    plants |= {f"P8 a={a}": Channel([-a, 1], lags(1, 1, 1), 0) for a in (0.1, 0.6, 1.1)}
    return plants | {f"P9 T={T}": Channel([1], np.polymul(lags(1), [T * T, 1.4 * T, 1]), 0) for T in (0.1, 0.5, 1)}


class Process:
    """A matrix of channels, stepped exactly. Dead times are rounded to a quarter of `dt`."""

    def __init__(self, channels: list[list[Channel]], dt: float, gain: float = 1.0) -> None:
        self.shape, self._paths = (len(channels), len(channels[0])), []
        for i, j in np.ndindex(self.shape):
            numerator, denominator, delay = channels[i][j]
            A, B, C, *_ = signal.cont2discrete(signal.tf2ss(numerator, denominator), dt / 4)
            self._paths.append((i, j, A, gain * B[:, 0], C[0], np.zeros(len(A)), round(4 * delay / dt)))
        self._inputs: list[Array] = []

    def step(self, u: Array) -> Array:
        self._inputs.append(u)
        y, now = np.zeros(self.shape[0]), 4 * len(self._inputs)
        for i, j, A, b, c, x, late in self._paths:
            for tick in range(now - 4 - late, now - late):
                x[:] = A @ x + (b * self._inputs[tick // 4][j] if tick >= 0 else 0)
            y[i] += c @ x
        return y


def residence_time(channel: Channel) -> float:
    denominator = np.trim_zeros(channel.denominator, "b")
    return float(channel.delay + denominator[-2] / denominator[-1])


def logged(
    channels: list[list[Channel]], dt: float, hold: float, seed: int, rows: int = ROWS
) -> tuple[Array, Array, Array]:
    """Random steps of the inputs, under a slow operator if the plant integrates. Also the sensors' noise."""
    rng, process = np.random.default_rng(seed), Process(channels, dt)
    y, u, level = np.zeros((rows + 1, process.shape[0])), np.zeros((rows, process.shape[1])), np.zeros(process.shape[1])
    for t in range(rows):
        level = np.where(rng.random(len(level)) < dt / hold, rng.uniform(-1, 1, len(level)), level)
        u[t] = level - (0.1 * y[t] if channels[0][0].denominator[-1] == 0 else 0)
        y[t + 1] = process.step(u[t])
    noise = NOISE * y.std(axis=0)
    return y + noise * rng.standard_normal(y.shape), u, noise


def fitted(y: Array, u: Array, dt: float, **options: Any) -> Any:
    data = Transitions(y[:-1], u, SetPoints(np.zeros(y.shape[1]))(y[:-1], u), y[1:], dt)
    spaces: dict[str, Any] = {
        "observation_space": Box(-np.inf, np.inf, y.shape[1:]),
        "action_space": Box(-LIMIT, LIMIT, u.shape[1:]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return PhiBEQ(**spaces, dt=dt, seed=0, **options).fit(data)


def following(agent: Any) -> Controller:
    agent.reset()

    def control(y: Array, aim: Array) -> Array:
        if agent.set_points is None:  # a static controller was fitted for the set point 0
            return agent.act(y - aim, deterministic=True)
        agent.set_points = aim
        return agent.act(y, deterministic=True)

    return control


def simc(y: Array, u: Array, dt: float) -> tuple[float, float]:
    """The gain and integral time by Skogestad's rule, from the lag and dead time that simulate the log best."""
    steps = np.arange(len(u))

    def misfit(logs: Array) -> tuple[float, float]:
        pole = np.exp(-dt / np.exp(logs[0]))
        unit = signal.lfilter([0, 1 - pole], [1, -pole], np.interp(steps - np.exp(logs[1]) / dt, steps, u, left=0))
        gain = unit @ y[:-1] / (unit @ unit)
        return float(np.mean((y[:-1] - gain * unit) ** 2)), gain

    starts = [np.log([lag * dt, delay * dt]) for lag in (3, 30, 300, 1e5) for delay in (1, 5, 25)]
    best = optimize.minimize(lambda logs: np.log(misfit(logs)[0]), min(starts, key=misfit), method="Nelder-Mead").x
    lag, delay = np.exp(best[0]), np.exp(best[1]) + dt / 2
    return lag / (2 * misfit(best)[1] * delay), min(lag, 8 * delay)


def pi(gain: Any, integral_time: Any, dt: float) -> Controller:
    """With conditional integration at the limits."""
    total = np.zeros(np.size(gain))

    def control(y: Array, aim: Array) -> Array:
        more = total + gain * dt / integral_time * (aim - y)
        wanted = gain * (aim - y) + more
        total[:] = np.where(np.abs(wanted) < LIMIT, more, total)
        return wanted.clip(-LIMIT, LIMIT)

    return control


def trial(process: Process, control: Controller, noise: Array, dt: float, steps: int) -> tuple[float, float, bool]:
    """A set-point step of 0.5, then a load of 0.5 on the inputs: the IAE, the travel, and whether it settles."""
    rng, y, aim = np.random.default_rng(1), np.zeros(process.shape[0]), np.full(process.shape[0], 0.5)
    errors, inputs = [], []
    for t in range(-10, 2 * steps):
        inputs.append(control(y + noise * rng.standard_normal(len(y)), aim * (t >= 0)))
        y = process.step(inputs[-1] + 0.5 * (t >= steps))
        errors.append(y - aim * (t >= 0))
    late = np.array(errors[-steps // 5 :])
    return (
        float(np.abs(errors).sum() * dt),
        float(np.abs(np.diff(inputs, axis=0)).sum()),
        bool((late.std(axis=0) < 0.03 + 2 * noise).all()),
    )


def peak_sensitivity(channel: Channel, dt: float, controller: Callable[[Array], Array]) -> float:
    """`controller` gives its response, from the reading to the input, at points z."""
    s = 1j * np.geomspace(1e-3 / residence_time(channel), np.pi / dt, 2000)
    plant = np.polyval(channel.numerator, s) / np.polyval(channel.denominator, s) * np.exp(-s * channel.delay)
    return float(np.abs(1 / (1 - plant * -np.expm1(-s * dt) / (s * dt) * controller(np.exp(s * dt)))).max())


def one_plant(name: str, seed: int = 0) -> dict[str, float]:
    channel = batch()[name]
    scale = residence_time(channel)
    dt = scale / 40
    y, u, noise = logged([[channel]], dt, 1.5 * scale, seed)
    gain, integral_time = simc(y[:, 0], u[:, 0], dt)

    def run(control: Controller, factor: float = 1.0) -> tuple[float, float, bool]:
        return trial(Process([[channel]], dt, factor), control, noise, dt, 40 * (30 if name.startswith("P6") else 12))

    theirs = run(pi(gain, integral_time, dt))
    found = {
        "PI IAE": theirs[0],
        "PI Ms": peak_sensitivity(channel, dt, lambda z: -gain * (1 + dt / integral_time * z / (z - 1))),
    }
    agent = fitted(y, u, dt, tracking=True)
    ours, own = run(following(agent)), agent.state_space()
    found |= {
        "ratio": ours[0] / theirs[0],
        "travel": ours[1] / theirs[1],
        "stable": ours[2] and run(following(agent), 1.5)[2],
    }
    found["Ms"] = peak_sensitivity(
        channel,
        dt,
        lambda z: (
            (own.C @ np.linalg.solve(z[:, None, None] * np.eye(len(own.A)) - own.A, own.B[None, :, :1]))[:, 0, 0]
            + own.D[0, 0]
        ),
    )
    try:
        found["default stable"] = run(following(fitted(y, u, dt, head="auto", memory="auto")))[2]
    except DivergenceError:
        found["default stable"] = np.nan
    return found


def plants() -> None:
    """IAE and valve travel over SIMC PI's, and each one's peak sensitivity; then the same logs without tracking"""
    results = in_parallel(one_plant, zip(batch()))
    heading("With `tracking=True`", "Median", "Worst", seeds=[0])
    labels = "IAE over the PI's", "Valve travel over the PI's", "Peak sensitivity", "The PI's peak sensitivity"
    for label, key in zip(labels, ("ratio", "travel", "Ms", "PI Ms"), strict=True):
        row(label, f"{np.median(column := [each[key] for each in results]):.2f}", f"{max(column):.2f}")
    plain = np.array([each["default stable"] for each in results], float)
    row("Stable, at 1.5 times the gain too", f"{sum(each['stable'] for each in results)} of {len(results)}", "")
    row("Stable without `tracking`", f"{np.nansum(plain):.0f}, with {np.isnan(plain).sum()} refused", "")


def column() -> None:
    """Wood and Berry's column: IAE and travel, beside a PI on each diagonal channel"""
    table = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    channels, dt = [[Channel([gain], lags(lag), delay) for gain, lag, delay in row] for row in table], 0.5
    y, u, noise = logged(channels, dt, 30, 0)
    loops = {
        "tracking=True": following(fitted(y, u, dt, tracking=True)),
        "SIMC PI, from the true channels": pi(np.array([16.7 / 25.6, -14.4 / 116.4]), np.array([8, 14.4]), dt),
        "Luyben's detuned PI": pi(np.array([0.375, -0.075]), np.array([8.29, 23.6]), dt),
    }
    for name, control in loops.items():
        show(name, trial(Process(channels, dt), control, noise, dt, 400)[:2], ".1f")


def size() -> None:
    """seconds and peak GB for a checked controller from a long log"""
    channel = Channel([0.5], lags(10), 4)
    y, u, _ = logged([[channel]], 0.5, 20, 0, 100_000)
    for copies in (1, 10):
        started = time.perf_counter()
        fitted(np.vstack([y[:-1]] * copies + [y[-1:]]), np.vstack([u] * copies), 0.5, tracking=True)
        show(
            f"{len(u) * copies:,} rows",
            [time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9],
            ".2f",
        )


if __name__ == "__main__":
    run_parts(__doc__, plants, column, size)
