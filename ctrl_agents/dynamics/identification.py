"""Fitting a linear plant to a log: its order and dead times, its uncertainty, and how well it predicts."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ctrl_agents.core.durations import duration
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.excitation import excitation, odd_stretch
from ctrl_agents.dynamics.load_modes import faster_than, load_rate
from ctrl_agents.dynamics.plant import Plant
from ctrl_agents.dynamics.predictor import Predictor, solve_normal
from ctrl_agents.dynamics.record import Record
from ctrl_envs.checks import Array

MAX_ORDER, MAX_SIGNALS = 5, 6  # the second for outputs and for inputs; beyond it, only the first order is tried
DRAWS, BLOCKS = 16, 24
LEAST_NOISE = 2e-3  # of an output's spread; on exact readings the fit would chase the plant's last wrinkle
LEAST_ROWS = 40
LEAST_EVIDENCE = 25  # the search over dead times finds about half as much in an input that does nothing
SMOOTH_TEST = 0.7  # a sine has no surprises, so without feedback a held-out fit this good stands in for them


@dataclass(frozen=True)
class FeedForward:
    """How measured disturbances push the plant's state."""

    plant: Plant  # with their channels alone
    columns: Array  # which observations they are
    units: Array
    frequencies: Array  # in radians per unit of time
    amplitudes: Array  # of each in the log, at those frequencies

    @classmethod
    def of(cls, plant: Plant, columns: Array, units: Array, record: Record) -> "FeedForward":
        power = np.abs(np.fft.rfft(record.u[:, -len(columns) :] * np.hanning(len(record))[:, None], axis=0)) ** 2
        edges = np.unique(np.geomspace(1, len(power) - 1, 100).astype(int))
        middles = (edges + np.append(edges[1:] - 1, len(power) - 1)) / 2
        return cls(
            plant,
            columns,
            units,
            2 * np.pi * middles / (len(record) * record.step),
            np.add.reduceat(power, edges) ** 0.5,
        )


@dataclass(frozen=True)
class Identified:
    """Units are (mean, spread) of each signal. `varied` lists the inputs that the log shows at work."""

    plant: Plant
    draws: list[Plant]  # others that the log supports about as well
    rivals: list[Plant]  # of the next best order, or fitted far from the set points: a design leaves room for them
    y_units: Array
    u_units: Array
    varied: Array
    noise: Array  # the spread of each output's one-step error
    time_scale: float
    duration: float
    idle: list[str]  # inputs that vary, but show no effect on any output
    held_out: dict[str, Array]  # "time", and the "measured" and "predicted" outputs, in the user's units
    fit: Array  # on those rows: 1 − |error| / |spread| for each output
    unexplained: Array  # the share of each output's variance that they miss, sensor noise aside
    outputs: Array  # which observations the plant's outputs are
    unexcited: list[str] = field(
        default_factory=list
    )  # inputs that only follow the outputs, so that no fit can be trusted
    odd: str = ""  # where the log follows another law than elsewhere
    forward: FeedForward | None = None


def identify(
    data: Transitions, near: Array | None = None, weights: Array | None = None, *, forward: bool | Array = True
) -> Identified:
    """On a curved plant the fit is made near the observations `near`, each of which counts by its weight.

    Observations with no weight are disturbances if the log names them so, or if they do not answer to the inputs.
    `forward` says which of those may enter the plant. One that shows no effect is left out.
    """
    again = partial(identify, data, near, weights)
    action = data.action.reshape(len(data), -1).astype(np.float64)
    varied = np.flatnonzero(np.ptp(action, axis=0) > 0)
    if not len(varied) or len(data) < LEAST_ROWS:
        raise ValueError(f"a plant needs a log of at least {LEAST_ROWS} rows in which an input varies")
    y_units, u_units = (
        np.array([each.mean(axis=0), np.where(np.ptp(each, axis=0) > 0, each.std(axis=0), 1)])
        for each in (data.obs, action)
    )
    names, data = data.names()[1], data.with_columns(action=action[:, varied])
    rng, m = np.random.default_rng(0), len(varied)
    signs = rng.choice([-1.0, 1.0], (BLOCKS, DRAWS))
    if not data.links.are_trajectories:
        return _from_single_steps(data, y_units, u_units, varied, signs)
    record = Record.of(data, y_units, u_units[:, varied])
    outputs, measured = _roles(data, record, weights)
    allowed = np.array(np.broadcast_to(forward, data.obs.shape[1]))
    measured = measured[allowed[measured]]
    if max(len(outputs), m) > MAX_SIGNALS:
        found = _from_single_steps(data, y_units, u_units, varied, signs)
        return replace(found, unexcited=[names[k] for k in varied[~excitation(record.liveliest_part(), m).shown]])
    if len(outputs) < data.obs.shape[1]:
        narrowed = {"obs": data.obs[:, outputs], "next_obs": data.next_obs[:, outputs], "ahead": data.links.ahead}
        data = data.with_columns(**narrowed, action=np.hstack([data.action, data.obs[:, measured]]))
        record = Record.of(data, y_units[:, outputs], np.hstack([u_units[:, varied], y_units[:, measured]]))
        near, weights = (None if each is None else each[outputs] for each in (near, weights))
    d_units, y_units, exact = y_units[:, measured], y_units[:, outputs], record
    record = replace(record, y=record.y + LEAST_NOISE * rng.standard_normal(record.y.shape))
    part = record.liveliest_part()
    trained = 1.0 * (np.arange(len(part)) * 12 // len(part) % 4 != 2)
    shown, has_feedback, felt_within = excitation(exact.liveliest_part(), m)
    # Under feedback with regular moves, a dead time of half their period can fit about as well as the true one.
    longest = np.pad(np.where(has_feedback, felt_within, np.inf), ((0, 0), (0, len(measured))), constant_values=np.inf)
    pairs = [_search(part, trained, output, longest[output]) for output in range(record.y.shape[1])]
    chosen = [best for best, _ in pairs]
    acts = np.sum([each.evidence(record) for each in chosen], axis=0) >= LEAST_EVIDENCE + 3 * len(chosen)
    if not acts[m:].all():
        allowed[measured[~acts[m:]]] = False
        return again(forward=allowed)
    held_out, fit, unexplained = _predict_held_out(part, chosen, trained, y_units)
    everywhere = np.ones(len(record))
    best, rivals = ([_final(each[k], part, record, everywhere) for each in pairs] for k in (0, 1))
    others, importance = [rivals], everywhere
    if near is not None and weights is not None:
        nearness = _nearness(record, best, (near - y_units[0]) / y_units[1], weights * y_units[1] ** 2)
        local = [each.fitted(record, nearness)[0] for each in best]
        gains = [
            nearness @ each.fitted(record, everywhere)[1] ** 2 / nearness.sum() / own.error
            for each, own in zip(best, local, strict=True)
        ]
        if max(gains) > 1.3 + 30 / nearness.sum():
            others, best, importance = [best], local, nearness
    drawn = zip(*(each.draws(record, importance, signs) for each in best), strict=True)
    whole = Plant.of(best, record.step)
    controlled, draws = whole.inputs < m, [Plant.of(list(each), record.step) for each in drawn]
    rate = load_rate(whole, draws, controlled)
    whole = faster_than(whole, rate)
    shown |= ~has_feedback & (fit.max() > SMOOTH_TEST)
    return Identified(
        whole.channels(controlled),
        [faster_than(each, rate).channels(controlled) for each in draws],
        [faster_than(Plant.of(each, record.step), rate).channels(controlled) for each in others],
        y_units,
        u_units,
        varied,
        np.sqrt([each.error * record.step / np.median(data.dt) for each in best]),
        record.time_scale,
        len(record) * record.step,
        [names[k] for k in varied[~acts[:m] & (shown | ~has_feedback)]],
        held_out,
        fit,
        unexplained,
        outputs,
        [names[k] for k in varied[~shown & (acts[:m] | has_feedback)]],
        _describe_odd_stretch(data, exact),
        FeedForward.of(whole.channels(~controlled), measured, d_units, exact) if len(measured) else None,
    )


def _roles(data: Transitions, record: Record, weights: Array | None) -> tuple[Array, Array]:
    """Which observations are outputs, and which are disturbances that vary."""
    free = data.stated_disturbances
    if weights is not None and weights.any() and ((weights == 0) & ~free).any():
        free = free | np.isinf(excitation(record.liveliest_part(), record.u.shape[1]).felt_within).all(axis=1)
    free = free & (weights == 0) if weights is not None else free
    return np.flatnonzero(~free), np.flatnonzero(free & (np.ptp(data.obs, axis=0) > 0))[:MAX_SIGNALS]


def _describe_odd_stretch(data: Transitions, record: Record) -> str:
    if not (rows := odd_stretch(record)):
        return ""
    first, last = (duration(row * record.step, data.in_seconds) for row in rows)
    counts = np.searchsorted(data.intervals.cumsum(), np.array(rows) * record.step) + 1
    return f"from about {first} to {last} into the log (transitions {counts[0]:,} to {counts[1]:,})"


def _final(predictor: Predictor, part: Record, record: Record, weights: Array) -> Predictor:
    return predictor.refined(part, np.ones(len(part)), rounds=4).fitted(record, weights)[0]


def _search(record: Record, weights: Array, output: int, longest: Array) -> tuple[Predictor, Predictor]:
    """The simplest structure that no richer one clearly beats, and the best of the others that come close."""
    p, n = record.y.shape[1], weights.sum()

    def price(each: Predictor) -> float:
        return n * math.log(each.error) + 1.5 * math.log(n) * (len(each.readout) + each.order)

    tried = []
    for sources in dict.fromkeys([(output,), tuple(range(p))]):
        last = _first_order(record, weights, output, sources, longest)
        tried.append(last)
        while last.order < (MAX_ORDER if len(sources) == 1 else 2) and len(last.readout) < n / 15:
            last = _one_order_more(last, record, weights)
            tried.append(last)
            if last.order > 2 and price(last) > min(map(price, tried)):
                break
    best, *others = sorted(tried, key=price)
    return best, next((each for each in others if n * math.log(each.error / best.error) < 10), best)


def _first_order(record: Record, weights: Array, output: int, sources: tuple[int, ...], longest: Array) -> Predictor:
    rate, m = record.step / record.time_scale, record.u.shape[1]
    starts = [Predictor(output, sources, np.log([rate * k]), np.zeros(m), np.zeros(0), longest) for k in (0.2, 2.0)]
    return min(
        (_best_delays(each, record, weights).refined(record, weights) for each in starts), key=lambda each: each.error
    )


def _one_order_more(last: Predictor, record: Record, weights: Array) -> Predictor:
    """A further lag takes over some of the dead time, or else all the filters start afresh."""
    lag = max(float(last.delays.mean()) / 3, 0.5)
    rate = -math.log(lag)
    if last.order % 2:
        first, second = math.exp(last.poles[-1]), 1 / lag
        poles = np.r_[
            last.poles[:-1], np.log([math.sqrt(first * second), (first + second) / 2 / math.sqrt(first * second)])
        ]
    else:
        poles = np.r_[last.poles, rate]
    grown = replace(last, poles=poles, delays=(last.delays - lag).clip(0))
    even = np.where(np.arange(last.order + 1) % 2, 0.0, math.log(record.step / record.time_scale))
    starts = [grown, _best_delays(replace(grown, poles=even), record, weights)]
    return min((each.refined(record, weights) for each in starts), key=lambda each: each.error)


def _best_delays(predictor: Predictor, record: Record, weights: Array) -> Predictor:
    """The error has many local minima in a dead time, so scan each in turn."""
    grid = np.unique(np.r_[0, np.geomspace(1, max(len(record) / 8, 2), 26).round()])
    m = len(predictor.delays)
    for k in list(range(m)) * min(m, 2):
        tried = (
            replace(predictor, delays=np.where(np.arange(m) == k, delay, predictor.delays))
            for delay in grid[grid <= predictor.longest[k]]
        )
        predictor = min((each.fitted(record, weights)[0] for each in tried), key=lambda each: each.error)
    return predictor


def _nearness(record: Record, predictors: list[Predictor], near: Array, weights: Array) -> Array:
    """A weight for each row. It goes by the predictions, since a reading's own noise would bias the fit."""
    predicted = record.y - np.column_stack([each.fitted(record, np.ones(len(record)))[1] for each in predictors])
    distance = (predicted - near) ** 2 @ weights
    distance -= distance.min()
    return np.exp(-0.5 * distance / (np.quantile(distance, 0.3) + 1e-300)) + 0.01


def _predict_held_out(
    record: Record, predictors: list[Predictor], trained: Array, y_units: Array
) -> tuple[dict[str, Array], Array, Array]:
    """Run the plant on the logged inputs alone. It takes up the measured state again now and then, or an
    integrator would wander off."""
    plant = Plant.of(predictors, record.step)
    assert plant.K is not None
    surprises = np.column_stack([each.fitted(record, trained)[1] for each in predictors])
    growth = math.log(max(np.abs(np.linalg.eigvals(plant.F)).max(), 1 + 1e-9))
    horizon = min(max(10, 6 * record.time_scale / record.step + 2 * plant.delays.max()), max(1, 1 / growth))
    rows = np.flatnonzero(trained == 0)
    errors, gap, age = np.zeros((len(rows), len(predictors))), np.zeros(len(plant.F)), 0
    for k, row in enumerate(rows):
        if age >= horizon or trained[row - 1] or row in record.starts:
            gap, age = 0 * gap, 0
        errors[k] = plant.H @ gap + surprises[row]
        gap, age = plant.F @ gap + plant.K @ surprises[row], age + 1
    return _scored(rows * record.step, record.y[rows], errors, (surprises**2).mean(axis=0), y_units)


def _scored(
    time: Array, measured: Array, errors: Array, noise: Array, units: Array
) -> tuple[dict[str, Array], Array, Array]:
    missed, shown = (errors**2).mean(axis=0), slice(None, None, math.ceil(len(time) / 1000))
    curves = {
        "measured": measured[shown] * units[1] + units[0],
        "predicted": (measured - errors)[shown] * units[1] + units[0],
    }
    return {"time": time[shown], **curves}, 1 - np.sqrt(missed), (missed - noise).clip(0) / (1 - noise).clip(1e-3)


def _from_single_steps(data: Transitions, y_units: Array, u_units: Array, varied: Array, signs: Array) -> Identified:
    """Without trajectories the outputs have to be the state, and the plant is the least-squares drift."""
    data, dt = data[:200_000], float(np.median(data.dt))
    y, u = (data.obs - y_units[0]) / y_units[1], (data.action - u_units[0, varied]) / u_units[1, varied]
    x, step = np.c_[y, u, np.ones(len(y))] * (data.intervals / dt)[:, None], (data.next_obs - data.obs) / y_units[1]
    (n, p), m = y.shape, len(varied)

    def plant(fit: Array) -> Plant:
        return Plant(np.eye(p) + fit[:p].T, fit[p:-1].T, fit[-1], np.eye(p), np.zeros(p), np.arange(m), np.zeros(m), dt)

    kept, fit = np.arange(n) % 4 != 2, solve_normal(x.T @ x, x.T @ step)
    errors, blocks = step - x @ fit, np.array_split(np.arange(n), len(signs))
    pulls = np.array([solve_normal(x.T @ x, x[rows].T @ errors[rows]) for rows in blocks])
    missed = step[~kept] - x[~kept] @ solve_normal(x[kept].T @ x[kept], x[kept].T @ step[kept])
    scores = _scored(np.flatnonzero(~kept) * dt, (y + step)[~kept], missed, errors.var(axis=0), y_units)
    draws = [plant(fit + np.tensordot(each, pulls, 1)) for each in signs.T]
    time_scale = dt * max(1.0, 0.4 / float((x @ fit).std(axis=0).max()))
    return Identified(
        plant(fit), draws, [], y_units, u_units, varied, np.zeros(p), time_scale, n * dt, [], *scores, np.arange(p)
    )
