"""An ensemble of drifts b̄(s, a), whose disagreement shows where the log says little."""

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.heads.activations import ACTIVATIONS
from ctrl_agents.heads.stack import Stack, Training
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_envs.checks import Array

MEMBERS, WIDTH, STEPS, RATE, SPARSITY = 8, 64, 2000, 1e-2, 1e-3
TEACHERS, JUDGES = slice(MEMBERS // 2), slice(MEMBERS // 2, None)  # the policy learns from the first alone
OUTLIER = 1.0  # in units of what an affine fit leaves; beyond it an error counts by its size, not its square
UNSEEN = 1e-4  # the variance of a mix of standardised inputs that the log does not vary
USUAL = 0.95  # the share of the log's own steps at which there is no doubt
MEMORY_PAYS = 0.05  # the share of some observation's error that the past must explain
CHUNK = 2048


class EnsembleDrift:
    """Takes the observations, then the filters of `bank` if there is one, and actions as `CoarseLog` has them.

    `free` marks the observations that do not answer to the action. They get no drift.
    """

    def __init__(self, log: CoarseLog, free: Array, bank: FilterBank | None, training: Training) -> None:
        rng, like, effort = training
        steps, self._like, self._moving, self.bank = log.steps, like, np.flatnonzero(~free), bank
        self.states = bank.augment(steps).obs if bank else steps.obs
        self._dt, self._is_uneven = float(np.median(steps.dt)), np.std(steps.dt) > 0.02 * np.mean(steps.dt)
        inputs = self._joined(self.states, steps.action, steps.intervals)
        self._mean, self._spread = inputs.mean(axis=0), np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
        x, rates = self._scaled(inputs), (steps.next_obs - steps.obs)[:, self._moving] / steps.intervals[:, None]
        self._range = x.amin(dim=0) - 0.5, x.amax(dim=0) + 0.5
        rows = log.shares(MEMBERS, np.ones(len(steps), bool), rng)
        skip, start, self._centre, self._unit = self._affine(x.cpu().numpy().astype(np.float64), rates, rows[0], rng)
        sizes = [x.shape[1], WIDTH, WIDTH, len(self._moving)]
        # Past actions explain a sliver of each move. A network would bend their effect to the noise, and a policy
        # would find the bends.
        past = np.flatnonzero(bank.past_actions).tolist() if bank else []
        self._stack = Stack(MEMBERS, sizes, ACTIVATIONS["hardswish"], rng, like, like.new_tensor(skip), past)
        self._stack.weights[-1].copy_(like.new_tensor(start))
        y = like.new_tensor((rates - self._centre) / self._unit)
        self._stack.fit(x, y, rows, _huber_slope, rng, steps=round(effort * STEPS), rate=RATE, sparsity=SPARSITY)
        self.logged = torch.cat([self._stack(part) for part in x.split(CHUNK)], dim=1)  # (members, steps, moving)
        self._errors = (y - self.logged[TEACHERS].mean(dim=0)).cpu().numpy()
        self._usual = {0: 1.0, JUDGES.start: 1.0}
        for team in (TEACHERS, JUDGES):
            self._usual[team.start or 0] = float(np.quantile(self._disagreement(self.logged[team], team), USUAL))

    @staticmethod
    def _affine(x: Array, rates: Array, rows: list[Array], rng: np.random.Generator) -> tuple[Array, ...]:
        """A whitening of the inputs, each member's least squares on it, and the centre and the unit of the drift.

        Where the log never varies the inputs, as under a linear law with no dither, each member makes its own guess.
        """
        variances, axes = np.linalg.eigh(x.T @ x / len(x))
        skip = axes / np.sqrt(variances + 1e-3)
        z, centre, ridge = x @ skip, rates.mean(axis=0), 1e-3 * np.eye(len(skip))
        fits = np.array(
            [np.linalg.solve(z[k].T @ z[k] / len(k) + ridge, z[k].T @ (rates[k] - centre) / len(k)) for k in rows]
        )
        unit = np.maximum((rates - centre - z @ fits.mean(axis=0)).std(axis=0), 0.01 * rates.std(axis=0)) + 1e-300
        guesses = rng.standard_normal(fits.shape) * rates.std(axis=0) * 1e-3**0.5 * (variances < UNSEEN)[:, None]
        return skip, (fits + guesses) / unit, centre, unit

    def _joined(self, states: Array, action: Array, dt: Array) -> Array:
        """An increment over a longer time bends more, so an uneven step is an input too."""
        return np.concatenate([states, action, *([dt[:, None]] if self._is_uneven else [])], axis=1)

    def _scaled(self, inputs: Array) -> Tensor:
        return torch.from_numpy((inputs - self._mean) / self._spread).to(self._like)

    def _disagreement(self, out: Tensor, team: slice) -> Array:
        spread = (out - out.mean(dim=0)).square().sum(dim=0).sum(dim=1).sqrt()
        return spread.cpu().numpy() / self._usual[team.start or 0] + 1e-12

    def departure(
        self, states: Array, action: Array, dt: Array, steps: Array, team: slice, member: Array
    ) -> tuple[Array, Array]:
        """By how much each row's drift differs from that at the logged `steps`, and the doubt: 0 where it is usual.

        Each row goes by its own `member` of the team. Beyond the log's range only the linear part goes on.
        """
        x = self._scaled(self._joined(states, action, dt))
        out = self._stack(x, team, x.clamp(*self._range))
        own, rows, logged = (torch.as_tensor(each, device=x.device) for each in (member, np.arange(len(x)), steps))
        change = np.zeros((len(x), self.states.shape[1] if self.bank is None else self.bank.states))
        change[:, self._moving] = (out[own, rows] - self.logged[team][own, logged]).cpu().numpy() * self._unit
        return change, (self._disagreement(out, team) - 1).clip(0, 10)

    def needs_memory(self, log: CoarseLog, bank: FilterBank) -> bool:
        """Whether the past predicts its errors. Feedback then misleads it, as with sensor noise or a hidden load."""
        x = np.c_[bank.augment(log.steps).obs, log.steps.action]
        x = np.c_[(x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300), np.ones(len(x))]
        errors, unseen = self._errors.clip(-3 * OUTLIER, 3 * OUTLIER), log.held_out
        fit = np.linalg.solve(x[~unseen].T @ x[~unseen] + np.eye(x.shape[1]), x[~unseen].T @ errors[~unseen])
        gained = errors[unseen].var(axis=0) - (errors[unseen] - x[unseen] @ fit).var(axis=0)
        # An error that is a sliver of the drift is the fit's own, and is smooth in time whatever the system is.
        floor = 1e-3 * self.logged[0].var(dim=0).cpu().numpy()
        return bool((gained > MEMORY_PAYS * errors[unseen].var(axis=0) + floor).any())


def _huber_slope(out: Tensor, target: Tensor) -> Tensor:
    return (out - target).clamp_(-OUTLIER, OUTLIER)
