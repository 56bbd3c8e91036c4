"""Whether a log can show what its inputs do.

Under feedback an input follows the outputs, and a fit may take the controller's inverse for the plant. Only the part
of an input that no law of the past accounts for is an experiment: a set-point move, dither, or an operator's step. So
fit that law, and regress the outputs that come later on its surprises.

Rounding and slow logging leave surprises too. They tell what the controller saw and the log did not, so the outputs
then move the way that made the controller act. A true effect goes the other way: feedback opposes it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # loads its slow submodules on first use

from ctrl_agents.dynamics.predictor import solve_normal
from ctrl_agents.dynamics.record import Record
from ctrl_envs.checks import Array

LAGS, BINS, RESOLUTION = 3, 6, 1e-3
LEAST_EVIDENCE = 10  # twice the log of the likelihood ratio, with each horizon of rows counted as one
PLAIN_EVIDENCE = 4  # the same, for surprises that stand out under feedback and are opposed by it
STANDS_OUT = 10  # the second largest surprise, over what the outputs' noise would cause through the law
MOST = 0.5  # smaller surprises must explain this share of what is unforeseen in an output
FEEDBACK = 5  # standard errors, by which an input must answer to the newest readings


class Excitation(NamedTuple):
    shown: Array  # for each input: whether its surprises have a clear effect
    has_feedback: Array  # for each input: whether it answers to the outputs
    felt_within: Array  # (outputs, inputs): the steps by which an effect is clear; infinite if it never is


def excitation(record: Record, inputs: int) -> Excitation:
    """The record's first `inputs` are set by a controller or a person. The rest are measured disturbances."""
    u, seen = record.u[:, :inputs], np.hstack([record.y, record.u[:, inputs:]])
    # An exact law would leave only the solver's own error, which follows the outputs and so seems to predict them.
    u = u + RESOLUTION * np.random.default_rng(0).standard_normal(u.shape)
    p, age = record.y.shape[1], record.ages()
    past = np.hstack([_past(np.hstack([seen, u]), record.starts), np.ones((len(u), 1))])
    known, settled = np.hstack([seen, past]), age >= min(LAGS, np.median(age))
    law, surprise = _fit(known[settled], u[settled])
    news = _fit(past[settled], seen[settled])[1][:, :p]
    passed_on = news @ law[:p]
    has_feedback = len(surprise) * passed_on.var(axis=0) > (p + FEEDBACK**2) * surprise.var(axis=0)
    stands_out = np.sort(np.abs(surprise), axis=0)[-2] > STANDS_OUT * 1.48 * np.median(np.abs(passed_on), axis=0)
    pushed = np.zeros((len(u) + 1, inputs))
    pushed[1:][settled] = surprise
    pushed = pushed.cumsum(axis=0)

    shown, within, horizon = np.zeros(inputs, bool), np.full((p, inputs), np.inf), 1
    while horizon <= max(len(u) / 10, BINS):
        rows = np.flatnonzero(settled[:-horizon] & (age[horizon:] >= horizon))
        if len(rows) < 2 * known.shape[1] and horizon > 1:
            break
        edges = np.unique(np.linspace(0, horizon, BINS + 1).astype(int))
        sums = np.diff(pushed[rows[:, None] + edges], axis=1)
        for j in range(inputs):
            others = np.hstack([known[rows], np.delete(sums, j, axis=2).reshape(len(rows), -1)])
            share, effect = _gain_from(sums[:, :, j], others, record.y[rows + horizon])
            evidence = -len(rows) / max(horizon, BINS) * np.log1p(-share)
            clear = evidence > (PLAIN_EVIDENCE if stands_out[j] and has_feedback[j] else LEAST_EVIDENCE)
            opposed = effect @ (law[:p, j] * clear) < 0 and (stands_out[j] or share[clear].max() > MOST)
            shown[j] |= clear.any() and (opposed or not has_feedback[j])
            within[clear, j] = np.minimum(within[clear, j], horizon)
        horizon = 2 * horizon + 1
    return Excitation(shown, has_feedback, within)


def _past(signals: Array, starts: Array) -> Array:
    """The last few values, and running averages over ever longer times. Each stretch begins at rest."""
    poles = np.exp(-1 / 3.0 ** np.arange(1, max(2, math.log(len(signals) / 20, 3))))
    parts = []
    for part in np.split(signals, starts[1:]):
        lagged = [part[(np.arange(len(part)) - k).clip(0)] for k in range(1, LAGS + 1)]
        averages = [part[0] + scipy.signal.lfilter([1 - p], [1, -p], lagged[0] - part[0], axis=0) for p in poles]
        parts.append(np.hstack(lagged + averages))
    return np.vstack(parts)


def _fit(x: Array, y: Array) -> tuple[Array, Array]:
    weights = solve_normal(x.T @ x, x.T @ y)
    return weights, y - x @ weights


def _gain_from(added: Array, base: Array, y: Array) -> tuple[Array, Array]:
    """The share of what `base` leaves of each output that `added` explains, and the sum of its weights."""
    weights, left = _fit(np.hstack([added, base]), y)
    share = 1 - (left.var(axis=0) + 1e-12) / (_fit(base, y)[1].var(axis=0) + 1e-12)
    return share.clip(0, 1 - 1e-9), weights[: added.shape[1]].sum(axis=0)


def odd_stretch(record: Record) -> tuple[int, int] | None:
    """The first and the last row of a stretch that follows another law than the rest, as a plant that is off does.

    The usual law is that of the eighth of the log which predicts all the rows best, in the median.
    """
    n, lead = len(record), int(np.clip(record.time_scale / record.step, 1, len(record) / 40))
    if n < 200:
        return None
    x = np.hstack([record.y, record.u, _past(record.u, record.starts), np.ones((n, 1))])[:-lead]
    y, candidates = record.y[lead:], []
    for first in range(0, 7 * n // 8 - lead, n // 16):
        own = slice(first, first + n // 8)
        gram = x[own].T @ x[own] + 1e-4 * n * np.eye(x.shape[1])
        candidates.append(np.abs(y - x @ solve_normal(gram, x[own].T @ y[own])).max(axis=1))
    errors = min(candidates, key=lambda each: np.quantile(each, 0.6))
    odd = scipy.ndimage.median_filter(errors, n // 50) > 5 * np.quantile(errors, 0.6)
    edges = np.flatnonzero(np.diff(np.r_[0, odd, 0])).reshape(-1, 2)
    if not len(edges) or np.diff(edges).max() < n / 25:
        return None
    first, last = edges[np.diff(edges).argmax()]
    return int(first), int(last)
