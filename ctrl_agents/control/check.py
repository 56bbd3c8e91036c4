"""Checking a controller before it is handed over, on the fitted plant and on others that the log supports."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrl_agents.control import loop
from ctrl_agents.control.loop import Feedback
from ctrl_agents.control.state_space import StateSpace
from ctrl_agents.core.durations import duration
from ctrl_agents.dynamics.identification import Identified
from ctrl_agents.limits.stated import Limits
from ctrl_envs.checks import Array

GAIN_FACTOR, HIGHEST_SENSITIVITY, MOST_UNEXPLAINED = 1.5, 4.0, 0.5
LEAST_FIT = 0.1
RUNAWAY = 10  # how far an output may stray after a step of one standard deviation
NEAR, LONG_STEP = 5, 2  # in standard deviations of the log
MAX_STEPS, POINTS = 10_000, 400


@dataclass(frozen=True)
class LoopCheck:
    """What the log says of a controller. Print it for the verdict.

    Attributes:
        faults: Why it must not be installed; empty if it passed.
        fit: For each output, 1 − |error| / |spread| of the plant's prediction of rows that it was not fitted to.
        peak_sensitivity: The inverse of the loop's least distance from instability. Under 2 is robust.
        gain_margin: The factor by which the plant's gain can grow, up to 32.
        phase_margin: In degrees.
        overshoot: After a set-point step, as a share of the step; `settling_time` is to within 5% of it.
        held_out: "time", and the "measured" and "predicted" outputs.
        response: "time", "outputs", "set_points" and "inputs": a set-point step, and a load half way through.
    """

    faults: list[str]
    control_dt: float
    fit: list[float]
    peak_sensitivity: float
    gain_margin: float
    phase_margin: float
    overshoot: float
    settling_time: float
    held_out: dict[str, list[Any]]
    response: dict[str, list[Any]]
    in_seconds: bool = False  # whether the log stated its unit of time

    @property
    def passed(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        if self.faults:
            return f"The controller failed its check: {'; '.join(self.faults)}."
        return (
            f"The controller passed its check at a control interval of {duration(self.control_dt, self.in_seconds)}. "
            "The fitted plant "
            f"predicts held-out rows with a fit of {min(self.fit):.0%}. The loop has a peak sensitivity of "
            f"{self.peak_sensitivity:.2f}, a gain margin of {self.gain_margin:.2g} and a phase margin of "
            f"{self.phase_margin:.0f} degrees. A set-point step should overshoot by {self.overshoot:.0%}, with a "
            f"settling time of about {duration(self.settling_time, self.in_seconds)}."
        )

    @property
    def unsafe(self) -> bool:
        return not self.passed

    def state(self) -> dict[str, Any]:
        return asdict(self)


def check(
    controller: StateSpace,
    found: Identified,
    set_points: Array | None,
    tracked: Array,
    limits: Limits,
    *,
    curved: bool,
    in_seconds: bool,
) -> LoopCheck:
    """`tracked` marks the observations that matter. Unless the log is `curved`, a poor prediction is disturbance."""
    dt, feedback = controller.dt, _standardised(controller, found)
    plant, *draws = (each.at_interval(dt) for each in (found.plant, *found.draws))
    z = loop.frequencies(dt, found.duration, plant.delays.max())
    responses = plant.response(z), feedback.response(z)
    peak, tolerance = float(loop.peak(loop.sensitivity(*responses))), 0.3 / found.duration  # slower than the log shows
    growth = loop.growth(plant, feedback)
    margin = loop.gain_margin(plant, feedback, tolerance) if growth < tolerance else 0.0
    failing = sum(loop.growth(each, feedback) >= tolerance for each in draws)
    steps = [_step_response(controller, found, set_points, tracked, side) for side in (1, -1)]
    stable, shown = growth < tolerance, steps[0]
    faults = {
        f"the loop is unstable at a control interval of {duration(dt, in_seconds)}, so act more often": not stable,
        f"the loop is close to instability, with a gain margin of {margin:.2g} and a peak sensitivity of {peak:.2g}, "
        "so act more often, or use tracking=True at a lower speed": (
            stable and (margin < GAIN_FACTOR or peak > HIGHEST_SENSITIVITY)
        ),
        f"the loop is unstable on {failing} of {len(draws)} plants that fit the log about as well, so the log needs "
        "larger or more moves of the inputs": stable and failing > 0,
        "after a step the loop runs away, since the limits leave the inputs too little room: widen them, or move the "
        "set points": stable and any(each.runs_away for each in steps),
        "the loop keeps swinging between its limits after a step": stable and not shown.settles and not shown.runs_away,
    }
    for column, value in _broken_limits(controller, found, set_points, tracked, limits, steps) if stable else ():
        faults[f"after a set-point step, observation {column} passes its limit of {value:g}: move the set points"] = (
            True
        )
    return LoopCheck(
        faults_of_the_log(found, tracked[found.outputs], curved) or [each for each in faults if faults[each]],
        dt,
        found.fit[tracked[found.outputs]].tolist(),
        min(peak, 1e6),
        margin,
        loop.phase_margin(*responses) if growth < tolerance else 0.0,
        shown.overshoot,
        shown.settling_time,
        {name: _for_all_observations(values, found, len(tracked)) for name, values in found.held_out.items()},
        {name: values.tolist() for name, values in shown.curves.items()},
        in_seconds,
    )


def _broken_limits(
    controller: StateSpace, found: Identified, aim: Array | None, tracked: Array, limits: Limits, steps: "list[_Step]"
) -> list[tuple[int, float]]:
    """In the usual steps, and a long one to each limit that is near. One that begins beyond it must end within."""
    spread = np.full(len(tracked), np.inf)
    spread[found.outputs] = found.y_units[1]
    for column, sign, value in zip(limits.columns, limits.signs, limits.values, strict=True):
        if aim is not None and tracked[column] and abs(value - aim[column]) < NEAR * spread[column]:
            is_own = np.arange(len(aim)) == column
            away = LONG_STEP * sign * is_own[found.outputs]
            steps = [*steps, _step_response(controller, found, np.where(is_own, value, aim), tracked, 1, away)]
    margins = [limits.margins(each.path) / spread[limits.columns] for each in steps]
    broken = [np.where(each[0] > 0, each.min(axis=0), each[-1]) < -1e-3 for each in margins]
    return [(limits.columns[k], limits.values[k]) for k in np.flatnonzero(np.any(broken, axis=0))]


def faults_of_the_log(found: Identified, tracked: Array, curved: bool) -> list[str]:
    """Why the fitted plant cannot be trusted. Its margins then mean nothing, so only the first cause is given."""
    fit, unexplained = found.fit[tracked].min(), found.unexplained[tracked].max()
    faults = {
        f"the log cannot show what {', '.join(found.unexcited)} does, since it only follows the outputs and the load, "
        "as in a loop in automatic at one set point. Log again with a few steps of the set point, or with random "
        "dither on the input": bool(found.unexcited),
        f"the log shows no effect of {', '.join(found.idle)} on any output, so check that column, move it further, or "
        "leave it out": bool(found.idle),
        f"a linear plant explains only {1 - min(unexplained, 1):.0%} of the held-out rows, so the plant is too curved: "
        "log it nearer to the set points, or use head='mlp' without tracking": curved
        and unexplained > MOST_UNEXPLAINED,
        f"the fitted plant predicts held-out rows with a fit of only {fit:.0%}, so the log needs larger or more moves "
        "of the inputs, or the measured loads as disturbances": fit < LEAST_FIT,
    }
    odd = f"{found.odd} the plant follows another law, as if it were off: leave those rows out with where="
    first = [each for each in faults if faults[each]][:1]
    return [odd, *first] if first and found.odd else first


def _for_all_observations(values: Array, found: Identified, width: int) -> list[Any]:
    """With None for those that are no outputs of the plant."""
    if values.ndim == 1:
        return values.tolist()
    wide = np.full((len(values), width), None)
    wide[:, found.outputs] = values
    return wide.tolist()


def _standardised(controller: StateSpace, found: Identified) -> Feedback:
    p, y, u = found.outputs, found.y_units[1], found.u_units[1, found.varied, None]
    direct = controller.D[found.varied][:, p] * y / u
    return Feedback(controller.A, controller.B[:, p] * y, controller.C[found.varied] / u, direct)


class _Step(NamedTuple):
    curves: dict[str, Array]
    overshoot: float
    settling_time: float
    settles: bool
    runs_away: bool
    path: Array  # every observation before the load


def _step_response(
    controller: StateSpace,
    found: Identified,
    set_points: Array | None,
    matters: Array,
    side: int,
    away: Array | None = None,
) -> _Step:
    """From rest, about one standard deviation from where the loop settles; then a load of half of one on the inputs.

    `side` is 1 for a start on the side of the data, and −1 for the other. `away` gives the start itself, from the
    set points. Disturbances stay at their means.
    """
    plant = found.plant.at_interval(controller.dt).without_delays(loop.EXACT_DELAYS // len(found.plant.delays))
    (y_mean, y_scale), (u_mean, u_scale) = found.y_units, found.u_units[:, found.varied]
    n, p = len(plant.F), len(y_mean)
    seen, tracked = np.zeros(controller.states), matters[found.outputs]
    seen[found.outputs] = y_mean
    if found.forward:
        seen[found.forward.columns] = found.forward.units[0]
    aim = seen.copy() if set_points is None else set_points
    offset = (aim[found.outputs] - y_mean) / y_scale
    # Of the plant's steady states, the one nearest to a step away from the set points.
    away = -side * np.where(offset >= 0, 1.0, -1.0) if away is None else away
    wanted = np.r_[-1e4 * plant.f, (offset + away - plant.h)[tracked]]
    balance = np.vstack(
        [1e4 * np.c_[plant.F - np.eye(n), plant.G], np.c_[plant.H, np.zeros((p, len(u_mean)))][tracked]]
    )
    x, steady = np.split(np.linalg.lstsq(balance, wanted, rcond=1e-12)[0], [n])
    last = found.u_units[0].copy()
    last[found.varied] += steady * u_scale
    rest = np.r_[aim, 1.0][-(controller.D.shape[1] - len(seen)) :]
    seen[found.outputs] = (plant.H @ x + plant.h) * y_scale + y_mean
    memory = controller.start @ np.r_[seen, rest]
    slowest = -loop.growth(found.plant.at_interval(controller.dt), _standardised(controller, found))
    length = np.clip(
        8 / max(slowest, 1e-300),
        12 * found.time_scale,
        60 * found.time_scale + 20 * found.plant.delays.max() * found.plant.dt,
    )
    if controller.max_move is not None:  # and the time that the inputs take to travel
        length += 10 * controller.dt * float((u_scale / controller.max_move[found.varied]).max())
    half = int(np.clip(length / controller.dt, 50, MAX_STEPS))
    outputs, inputs = np.tile(seen, (2 * half, 1)), np.zeros((2 * half, len(controller.low)))
    for t in range(2 * half):
        outputs[t, found.outputs] = np.clip(plant.H @ x + plant.h, -1e6, 1e6) * y_scale + y_mean
        inputs[t], memory = controller.step(memory, np.concatenate([outputs[t], rest]), inputs[t - 1] if t else last)
        if t == half:  # the load pushes the way that leaves the inputs more room
            room = (controller.high - inputs[t] > inputs[t] - controller.low)[found.varied]
            load = np.where(room, -0.5, 0.5)
        x = (
            plant.F @ x
            + plant.G @ ((inputs[t, found.varied] - u_mean) / u_scale + (load if t >= half else 0))
            + plant.f
        )
        x, memory = x.clip(-1e9, 1e9), memory.clip(-1e12, 1e12)
    scaled = (outputs[:, found.outputs] / y_scale)[:, tracked]
    first = scaled[:half]
    size = np.where(np.abs(first[-1] - first[0]) > 0.3, first[-1] - first[0], np.inf)
    progress = (first - first[-1]) / size
    settling = controller.dt * float(np.flatnonzero(np.abs(progress).max(axis=1) > 0.05).max(initial=0) + 1)
    late = np.diff(first[-half // 3 :], axis=0)
    swings = np.abs(late).sum(axis=0) - np.abs(late.sum(axis=0))  # the travel that leads nowhere
    shown = slice(None, None, math.ceil(2 * half / POINTS))
    curves = {"time": np.arange(2 * half) * controller.dt, "outputs": outputs, "inputs": inputs}
    response = {name: values[shown] for name, values in curves.items()} | {
        "set_points": np.where(matters & (set_points is not None), aim, np.array(None))
    }
    # A stable plant may stray far and come to rest, where a set point is out of reach.
    strays, moves = np.abs(first - first[0]).max(axis=0) > RUNAWAY, np.abs(late.sum(axis=0)) > 0.1 * RUNAWAY
    runs_away = (strays & moves).any() or np.abs(first - first[0]).max() > 1e4
    return _Step(
        response, float(progress.max(initial=0.0)), settling, bool(swings.max() < 0.3), bool(runs_away), outputs[:half]
    )
