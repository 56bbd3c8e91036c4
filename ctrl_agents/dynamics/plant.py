"""A fitted linear plant, in standardised units."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from ctrl_agents.dynamics.predictor import Predictor
from ctrl_envs.checks import Array

# The poles of Padé's approximation of order 6 to exp(−s), one of each pair.
PADE_POLES = np.array([root for root in np.roots([1, 42, 840, 10080, 75600, 332640, 665280]) if root.imag > 0])
LONGEST_SHIFT = 6


@dataclass(frozen=True)
class Plant:
    """x⁺ = F x + G w + f and y = H x + h, every `dt`. Channel k of w is input `inputs[k]`, `delays[k]` steps late."""

    F: Array
    G: Array
    f: Array
    H: Array
    h: Array
    inputs: Array
    delays: Array
    dt: float
    K: Array | None = None  # how a prediction's error moves the state

    @classmethod
    def of(cls, predictors: list[Predictor], step: float) -> Self:
        """Each predictor reads the others' predictions in place of the measured outputs."""
        filters = [each.filter_matrices() for each in predictors]
        A, H = linalg.block_diag(*(A.T for A, _ in filters)), linalg.block_diag(*(b for _, b in filters))
        K, pushes, m = [], [], len(predictors[0].delays)
        for each in predictors:
            weights = each.readout[:-1].reshape(-1, each.order).T
            K.append(weights[:, :-m] @ np.eye(len(predictors))[list(each.sources)])
            pushes.append(weights[:, -m:])
        gain, h = np.vstack(K), np.array([each.readout[-1] for each in predictors])
        inputs, delays = np.tile(np.arange(m), len(predictors)), np.concatenate([each.delays for each in predictors])
        return cls(A + gain @ H, linalg.block_diag(*pushes), gain @ h, H, h, inputs, delays, step, gain)

    @property
    def selection(self) -> Array:
        return np.eye(self.inputs.max() + 1)[self.inputs]

    def channels(self, kept: Array) -> Self:
        """The plant with only those channels."""
        return replace(self, G=self.G[:, kept], inputs=self.inputs[kept], delays=self.delays[kept])

    def times(self, gain: float) -> Self:
        return replace(self, G=gain * self.G)

    def at_interval(self, dt: float) -> Self:
        """The same plant sampled every `dt`."""
        if abs(dt / self.dt - 1) < 0.02:
            return self
        n, eye = len(self.F), np.eye(len(self.F))
        flow = np.eye(n + self.G.shape[1] + 1)
        flow[:n] = np.c_[self.F, self.G, self.f]
        if np.linalg.eigvals(self.F).real.min() > 0.05:
            rates = linalg.logm(flow).real
        else:  # a mode that dies within one step has no logarithm, but the bilinear map keeps it quick and stable
            rates = np.zeros_like(flow)
            rates[:n] = 2 * np.linalg.solve(self.F + eye, np.c_[self.F - eye, self.G, self.f])
        F, G, f = np.hsplit(linalg.expm(rates * dt / self.dt)[:n], [n, -1])
        return replace(self, F=F, G=G, f=f[:, 0], delays=self.delays * self.dt / dt, dt=dt, K=None)

    def response(self, z: Array) -> Array:
        """The transfer matrix at points on the unit circle, (len(z), outputs, inputs), with its exact dead times."""
        whole, part = np.divmod(self.delays, 1)
        late = z[:, None] ** -whole * (1 - part + part / z[:, None])
        return (
            self.H @ np.linalg.solve(z[:, None, None] * np.eye(len(self.F)) - self.F, self.G[None] * late[:, None])
        ) @ self.selection

    def without_delays(self, longest_shift: int = LONGEST_SHIFT) -> Self:
        """The dead times as further states: exactly if they are short, and otherwise by Padé's approximation."""
        lines = [_delay_line(delay, longest_shift) for delay in self.delays]
        A, B, C, D = (linalg.block_diag(*parts) for parts in zip(*lines, strict=True))
        n, extra, m = len(self.F), len(A), self.selection.shape[1]
        F = np.block([[self.F, self.G @ C], [np.zeros((extra, n)), A]])
        G, H = np.vstack([self.G @ D, B]) @ self.selection, np.pad(self.H, ((0, 0), (0, extra)))
        return type(self)(F, G, np.pad(self.f, (0, extra)), H, self.h, np.arange(m), np.zeros(m), self.dt)


def _delay_line(delay: float, longest_shift: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of a delay by that many steps."""
    if delay <= longest_shift:
        n = int(np.ceil(delay - 0.01))
        taps = (1 - np.abs(np.arange(n + 1) - min(delay, n))).clip(0)
        return np.eye(n, k=-1), np.eye(n, 1), taps[None, 1:], taps[None, :1]
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for pole in PADE_POLES / delay:  # an all-pass section for each pair, by the bilinear map
        a, size = np.array([[2 * pole.real, abs(pole)], [-abs(pole), 0]]), 2 * np.sqrt(-pole.real)
        inverse = np.linalg.inv(np.eye(2) - a / 2)
        b, c = size * inverse[:, :1], -size * inverse[:1]
        d = 1 - size**2 * inverse[:1, :1] / 2
        A = np.block([[A, np.zeros((len(A), 2))], [b @ C, inverse @ (np.eye(2) + a / 2)]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    return A, B, C, D
