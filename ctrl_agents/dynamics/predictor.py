"""One output's one-step predictor: a linear readout of filtered past outputs and delayed inputs.

This is an ARMAX model with a dead time on each input, in a form that stays well conditioned at any sampling rate.
For given filter poles and dead times the readout is a least-squares fit, so only those few numbers are searched.
The prediction error method (Ljung) that results holds for sensor noise, drift, integrators and logs under feedback.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads its slow submodules on first use

from ctrl_agents.dynamics.record import Record
from ctrl_envs.checks import Array


@dataclass(frozen=True)
class Predictor:
    output: int
    sources: tuple[int, ...]  # the outputs whose past it reads, its own among them
    poles: Array  # logs of (frequency, damping) for each pair, then of one frequency if their number is odd; per step
    delays: Array  # in steps, for each input
    readout: Array  # for each source and then each input, a weight on each filter; last, a constant
    longest: Array  # the dead times that a scan may try
    error: float = np.inf  # the weighted mean square

    @property
    def order(self) -> int:
        return len(self.poles)

    def sections(self) -> list[Array]:
        """The denominators of the filters in the cascade."""
        rates = np.exp(self.poles)
        pairs = [
            np.exp(np.roots([1, 2 * damping * w, w * w])) for w, damping in zip(rates[::2], rates[1::2], strict=False)
        ]
        return [np.poly(roots).real for roots in pairs + [np.exp(-rates[-1:])] * (self.order % 2)]

    def filter_matrices(self) -> tuple[Array, Array]:
        """A and b such that `filtered` gives the states of x⁺ = A x + b s."""
        A, b, k = np.zeros((self.order, self.order)), np.zeros(self.order), 0
        for a in self.sections():
            gain, size = a.sum(), len(a) - 1
            rate = np.sqrt(gain)
            A[k : k + size, k : k + size] = [[1 - gain]] if size == 1 else [[1, rate], [-rate, -1 - a[1]]]
            drive = gain if size == 1 else rate
            if k:
                A[k + size - 1, k - 2] = drive
            else:
                b[size - 1] = drive
            k += size
        return A, b

    def filtered(self, signals: Array) -> Array:
        """From (k, n) to (k, order, n): each section's low-pass output and, for a pair, its scaled rate of change."""
        states = []
        for a in self.sections():
            ahead = scipy.signal.lfilter([0, a.sum()], a, signals)
            signals = ahead if len(a) == 2 else np.concatenate([0 * ahead[:, :1], ahead[:, :-1]], axis=1)
            states += [signals] if len(a) == 2 else [signals, (ahead - signals) / np.sqrt(a.sum())]
        return np.stack(states, axis=1)

    def regressors(self, record: Record) -> tuple[Array, Array]:
        """(n, features), and the output. What the unknown start of each stretch can explain is taken out of both."""
        n, time = len(record), np.arange(len(record))
        inputs = [np.interp(time - delay, time, each) for delay, each in zip(self.delays, record.u.T, strict=True)]
        filters = self.filtered(np.array([*record.y.T[list(self.sources)], *inputs, time == 0]))
        columns = np.vstack([*filters[:-1], np.ones(n), record.y[:, self.output]]).T
        free = np.roll(filters[-1], -1, axis=1).T[:-1]  # the filters' own motions, from their response to an impulse
        free /= np.abs(free).max(axis=0)
        length = int(np.flatnonzero(np.abs(free).max(axis=1) > 1e-5)[-1]) + 1
        for start, end in zip(record.starts, [*record.starts[1:], n], strict=True):
            part = columns[start : min(end, start + length)]
            basis = free[: len(part)]
            gram = basis.T @ basis
            part -= basis @ np.linalg.solve(gram + 1e-10 * gram.trace() * np.eye(self.order), basis.T @ part)
        return columns[:, :-1], columns[:, -1]

    def fitted(self, record: Record, weights: Array) -> tuple[Self, Array]:
        """With the best readout for its poles and delays, and the error of each prediction."""
        x, y = self.regressors(record)
        weighted = x.T * weights
        readout = solve_normal(weighted @ x, weighted @ y)
        errors = y - x @ readout
        return replace(self, readout=readout, error=float(weights @ errors**2 / weights.sum())), errors

    def refined(self, record: Record, weights: Array, rounds: int = 12) -> "Predictor":
        """With the best poles and delays near its own."""
        root, longest = np.sqrt(weights), len(record) / 4
        is_damping = np.arange(self.order) % 2 == 1
        low = np.r_[np.where(is_damping, -3.5, np.log(0.5 / len(record))), np.zeros(len(self.delays))]
        high = np.r_[np.where(is_damping, 5.0, 1.5), np.full(len(self.delays), longest)]
        sizes = np.r_[np.ones(self.order), 1 + self.delays / 5]

        def at(numbers: Array) -> "Predictor":
            return replace(self, poles=numbers[: self.order], delays=numbers[self.order :])

        start = np.clip(np.r_[self.poles, self.delays], low + 1e-3, high - 1e-3)
        found = scipy.optimize.least_squares(
            lambda numbers: root * at(numbers).fitted(record, weights)[1],
            start,
            lambda numbers: _differences(
                lambda each: root * at(each).fitted(record, weights)[1], numbers, 1e-4 * sizes
            ),
            (low, high),
            x_scale=sizes,
            max_nfev=rounds,
            ftol=0.3 / len(record),
            gtol=None,
        )
        return at(found.x).fitted(record, weights)[0]

    def evidence(self, record: Record) -> Array:
        """For each input, twice the log of how much likelier the record is with it than without."""
        x, y = self.regressors(record)
        gram, moment, owner = x.T @ x, x.T @ y, np.arange(x.shape[1]) // self.order - len(self.sources)

        def error(kept: Array) -> float:
            return float(np.mean((y - x[:, kept] @ solve_normal(gram[kept][:, kept], moment[kept])) ** 2))

        whole = error(np.ones(len(owner), bool))
        return len(y) * np.log([error(owner != k) / whole for k in range(len(self.delays))])

    def draws(self, record: Record, weights: Array, signs: Array) -> list[Self]:
        """Predictors that the data supports about as well: a wild bootstrap, with a sign for each block and draw."""
        x, y = self.regressors(record)
        errors = y - x @ self.readout
        slopes = _differences(
            lambda delays: replace(self, delays=delays).regressors(record)[0] @ self.readout,
            self.delays,
            np.full(len(self.delays), 0.25),
        )
        both = np.hstack([x, slopes])
        gram = (both.T * weights) @ both
        # A dead time trades against the readout. Where the data cannot tell, keep it within about a step.
        gram[len(self.readout) :, len(self.readout) :] += np.diag(self.error / (0.5 + 0.1 * self.delays) ** 2)
        blocks = np.linspace(0, len(y), len(signs), endpoint=False).astype(int)
        shifts = solve_normal(gram, np.add.reduceat(both * (weights * errors)[:, None], blocks).T @ signs).T
        k = len(self.readout)
        return [
            replace(self, readout=self.readout + each[:k], delays=(self.delays + each[k:]).clip(0)) for each in shifts
        ]


def solve_normal(gram: Array, moment: Array) -> Array:
    size = np.sqrt(gram.diagonal()) + 1e-150
    scaled = np.linalg.solve(gram / size / size[:, None] + 1e-12 * np.eye(len(gram)), (moment.T / size).T)
    return (scaled.T / size).T


def _differences(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    here = function(at)
    return np.column_stack([(function(at + shift) - here) / shift.sum() for shift in np.diag(steps)])
