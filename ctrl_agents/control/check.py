"""Checking a controller before it is handed over, on the fitted plant and on others that the log supports."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ctrl_agents.control import loop
from ctrl_agents.control.loop import Feedback
from ctrl_agents.control.state_space import StateSpace
from ctrl_agents.dynamics.identification import Identified
from ctrl_envs.checks import Array

GAIN_FACTOR, HIGHEST_SENSITIVITY, MOST_UNEXPLAINED = 1.5, 4.0, 0.5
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

    @property
    def passed(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        if self.faults:
            return f"The controller failed its check: {'; '.join(self.faults)}."
        return (
            f"The controller passed its check at a control interval of {self.control_dt:.3g}. The fitted plant "
            f"predicts held-out rows with a fit of {min(self.fit):.0%}. The loop has a peak sensitivity of "
            f"{self.peak_sensitivity:.2f}, a gain margin of {self.gain_margin:.2g} and a phase margin of "
            f"{self.phase_margin:.0f} degrees. A set-point step should overshoot by {self.overshoot:.0%}, with a "
            f"settling time of about {self.settling_time:.3g}."
        )

    def state(self) -> dict[str, Any]:
        return asdict(self)


def check(
    controller: StateSpace, found: Identified, set_points: Array | None, tracked: Array, *, curved: bool
) -> LoopCheck:
    """`tracked` marks the outputs that matter. Unless the log is `curved`, a poor prediction is disturbance."""
    dt, feedback = controller.dt, _standardised(controller, found)
    plant, *draws = (each.at_interval(dt) for each in (found.plant, *found.draws))
    z = loop.frequencies(dt, found.duration, plant.delays.max())
    responses = plant.response(z), feedback.response(z)
    peak, tolerance = float(loop.peak(loop.sensitivity(*responses))), 0.3 / found.duration  # slower than the log shows
    growth = loop.growth(plant, feedback)
    margin = loop.gain_margin(plant, feedback, tolerance) if growth < tolerance else 0.0
    failing = sum(loop.growth(each, feedback) >= tolerance for each in draws)
    response, overshoot, settling, settles = _step_response(controller, found, set_points, tracked)
    faults = {
        f"the log shows no effect of {', '.join(found.idle)} on any output, so check that column, move it further, or "
        "leave it out": bool(found.idle),
        f"a linear plant explains only {1 - min(found.unexplained[tracked].max(), 1):.0%} of the held-out rows, so the "
        "plant is too curved: log it nearer to the set points, or use head='mlp'": (
            curved and found.unexplained[tracked].max() > MOST_UNEXPLAINED
        ),
        f"the loop is unstable at a control interval of {dt:.3g}": growth >= tolerance,
        f"the loop is close to instability, with a gain margin of {margin:.2g} and a peak sensitivity of {peak:.2g}": (
            growth < tolerance and (margin < GAIN_FACTOR or peak > HIGHEST_SENSITIVITY)
        ),
        f"the loop is unstable on {failing} of {len(draws)} plants that fit the log about as well, so the log needs "
        "larger or more moves of the inputs": growth < tolerance and failing > 0,
        "the loop keeps swinging between its limits after a step": growth < tolerance and not settles,
    }
    return LoopCheck(
        [fault for fault, applies in faults.items() if applies],
        dt,
        found.fit[tracked].tolist(),
        min(peak, 1e6),
        margin,
        loop.phase_margin(*responses) if growth < tolerance else 0.0,
        overshoot,
        settling,
        {name: values.tolist() for name, values in found.held_out.items()},
        {name: values.tolist() for name, values in response.items()},
    )


def _standardised(controller: StateSpace, found: Identified) -> Feedback:
    p, y, u = controller.states, found.y_units[1], found.u_units[1, found.varied, None]
    return Feedback(
        controller.A, controller.B[:, :p] * y, controller.C[found.varied] / u, controller.D[found.varied, :p] * y / u
    )


def _step_response(
    controller: StateSpace, found: Identified, set_points: Array | None, tracked: Array
) -> tuple[dict[str, Array], float, float, bool]:
    """From rest, about one standard deviation from where the loop settles; then a load of half of one on the inputs."""
    plant = found.plant.at_interval(controller.dt).without_delays(loop.EXACT_DELAYS // len(found.plant.delays))
    (y_mean, y_scale), (u_mean, u_scale) = found.y_units, found.u_units[:, found.varied]
    n, p = len(plant.F), len(y_mean)
    aim = y_mean if set_points is None else set_points
    offset = (aim - y_mean) / y_scale
    # Of the plant's steady states, the one nearest to a step away from the set points, on the side of the data.
    wanted = np.r_[-1e4 * plant.f, (offset - np.where(offset >= 0, 1.0, -1.0) - plant.h)[tracked]]
    balance = np.vstack(
        [1e4 * np.c_[plant.F - np.eye(n), plant.G], np.c_[plant.H, np.zeros((p, len(u_mean)))][tracked]]
    )
    x = np.linalg.lstsq(balance, wanted, rcond=1e-12)[0][:n]
    rest = np.r_[aim, 1.0][-(controller.D.shape[1] - p) :]
    memory = controller.start @ np.r_[(plant.H @ x + plant.h) * y_scale + y_mean, rest]
    slowest = -loop.growth(found.plant.at_interval(controller.dt), _standardised(controller, found))
    length = np.clip(
        8 / max(slowest, 1e-300),
        12 * found.time_scale,
        60 * found.time_scale + 20 * found.plant.delays.max() * found.plant.dt,
    )
    half = int(np.clip(length / controller.dt, 50, MAX_STEPS))
    outputs, inputs = np.zeros((2 * half, p)), np.zeros((2 * half, len(controller.low)))
    for t in range(2 * half):
        outputs[t] = np.clip(plant.H @ x + plant.h, -1e6, 1e6) * y_scale + y_mean
        inputs[t], memory = controller.step(memory, np.concatenate([outputs[t], rest]))
        if t == half:  # the load pushes the way that leaves the inputs more room
            room = (controller.high - inputs[t] > inputs[t] - controller.low)[found.varied]
            load = np.where(room, -0.5, 0.5)
        x = (
            plant.F @ x
            + plant.G @ ((inputs[t, found.varied] - u_mean) / u_scale + (load if t >= half else 0))
            + plant.f
        )
        x, memory = x.clip(-1e9, 1e9), memory.clip(-1e12, 1e12)
    first = (outputs[:half] / y_scale)[:, tracked]
    size = np.where(np.abs(first[-1] - first[0]) > 0.3, first[-1] - first[0], np.inf)
    progress = (first - first[-1]) / size
    settling = controller.dt * float(np.flatnonzero(np.abs(progress).max(axis=1) > 0.05).max(initial=0) + 1)
    late = np.diff(first[-half // 3 :], axis=0)
    swings = np.abs(late).sum(axis=0) - np.abs(late.sum(axis=0))  # the travel that leads nowhere
    shown = slice(None, None, math.ceil(2 * half / POINTS))
    curves = {"time": np.arange(2 * half) * controller.dt, "outputs": outputs, "inputs": inputs}
    response = {name: values[shown] for name, values in curves.items()} | {
        "set_points": np.where(tracked & (set_points is not None), aim, np.array(None))
    }
    return response, float(progress.max(initial=0.0)), settling, bool(swings.max() < 0.3)
