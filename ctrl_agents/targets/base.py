"""What all targets share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.heads.units import Units
from ctrl_agents.maths.residual import Function
from ctrl_envs.checks import Array

Batch = dict[str, Tensor]


def mean_over_actions(function: Callable[[Tensor], Tensor], batch: Batch) -> Tensor:
    """A function of each row's action. Where a row is a window, its mean over the window, if it is quadratic."""
    action, offset = batch["action"], batch.get("action_offset")
    return function(action) if offset is None else 0.5 * (function(action + offset) + function(action - offset))


class Target:
    """Turns transitions into batches once, and a batch and a value function into regression targets.

    The result is affine in the value function, which is what lets policy iteration solve for it.
    """

    kappa: float | None = None  # the κ of the Q that results; None for the discrete-time Q
    span: float  # Q − V is about `span` × the advantage rate
    reuse = 4  # online, a prepared row is drawn about so many times

    def __init__(self, hyper: Hyperparameters, units: Units) -> None:
        self.hyper, self.units = hyper, units

    def set_kappa(self) -> None:
        """For a step of length τ."""
        self.kappa = (1 - self.hyper.sharpening) * (self.hyper.beta + 1 / self.hyper.tau)
        self.span = 1 / self.kappa

    def usable(self, data: Transitions) -> Array:
        """The positions of the rows that a batch can be made from."""
        return np.arange(len(data))

    def last_rows(self, data: Transitions, index: Array) -> Array:
        """For each of `index`, the row at whose end the value is read."""
        return index

    def lengthened(self, time: float) -> "Target":
        """One whose batches this target can read, and which follows the logged rows for that long, if it can."""
        return self

    def analyse(self, data: Transitions, rng: np.random.Generator, *, steps: int | None) -> None:
        """Fit whatever the target needs from the data as a whole: for a fit of so many `steps`, or else online."""

    def partial_fit(self, rows: Rows) -> None:
        """Keep that fit current, from a fresh sample of a growing buffer."""

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        """The batch for `rows`, which are `data[index]` scaled. It holds `obs` and `action` at least."""
        raise NotImplementedError

    def __call__(self, batch: Batch, value: Function) -> Tensor:
        """The targets, (n, p). This default serves batches made by `probe_batch`."""
        probes = batch["probes"]
        if probes.shape[1] == 1:
            return torch.addcmul(batch["earned"], value(probes.squeeze(1)), batch["weights"])
        values = value(probes.flatten(0, 1)).unflatten(0, probes.shape[:2])
        return (values * batch["weights"][:, :, None]).sum(dim=1) + batch["earned"]

    def probe_batch(self, rows: Rows, earned: Array, probes: Array, weights: Array) -> Batch:
        """The batch for the target `earned` + Σₖ weightsₖ V(probesₖ), given in the user's value units."""
        earned = (earned + (weights.sum(axis=1) - 1) * self.units.offset) / self.units.scale
        return self.batch(rows, earned=earned[:, None], probes=probes, weights=weights)

    def batch(self, rows: Rows, **more: Array) -> Batch:
        columns = {"obs": rows.obs, "action": rows.action, **more}
        return {name: self.units.tensor(column) for name, column in columns.items()}

    def state(self, *, replay: bool) -> dict[str, Any]:
        """What to save. With `replay`, also what `analyse` took from the buffer."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass
