"""Q-learning's target."""

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_envs.checks import Array


class BellmanTarget(Target):
    """r Δt + γ V(s'), with γ = exp(−β Δt)."""

    def __init__(self, hyper: Hyperparameters, units: Units) -> None:
        super().__init__(hyper, units)
        self.span = hyper.scaling.dt

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        gamma = np.exp(-self.hyper.beta * rows.dt) * ~rows.terminated
        return self.probe_batch(rows, rows.rate * rows.dt, (rows.obs + rows.step)[:, None], gamma[:, None])
