"""The PhiBE target of order 2 (Zhu, Zhang and Zhang), from the increments over one and two steps."""

import numpy as np
import torch

from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.maths.residual import second_order_weights
from ctrl_agents.targets.derivative import DerivativeTarget, Increments
from ctrl_envs.checks import Array


class SecondOrderTarget(DerivativeTarget):
    @property
    def affine_drift(self) -> None:
        """A fit to single steps is of order 1, so it cannot stand in for the first moment."""
        return None

    def usable(self, data: Transitions) -> Array:
        held = (data.action[:-1] == data.action[1:]).reshape(len(data) - 1, data.action[0].size).all(axis=1)
        windows = np.append(data.continues() & held, False)
        if not windows.any():
            raise ValueError(
                "order=2 needs trajectories in which an action is held for two steps in a row, and the data "
                "has no such window: collect with hold=2, or use order=1"
            )
        # A terminal row has no successor. It stands in for its window, in the share that windows have.
        ends = np.flatnonzero(data.terminated[1:] & windows[:-1]) + 1
        return np.union1d(np.flatnonzero(windows), ends)

    def _increments(self, data: Transitions, index: Array, rows: Rows) -> Increments:
        later, noise = self.hyper.scaling.rows(data[np.minimum(index + 1, len(data) - 1)]), self._noise(rows)
        both = torch.stack(second_order_weights(torch.tensor(rows.dt), torch.tensor(rows.dt + later.dt)), dim=1)
        return Increments(
            steps=np.stack([rows.step, rows.step + later.step], axis=1),
            noises=np.stack([noise, noise + self._noise(later)], axis=1),
            weights=np.where(later.jump[:, None], 1 / rows.dt[:, None] * [1.0, 0.0], both.numpy()),
        )
