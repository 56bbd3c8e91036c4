"""Q-learning's target."""

import numpy as np

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.plan import Plan
from ctrl_agents.scaling import Rows
from ctrl_agents.targets.base import Batch, Target, Units
from ctrl_envs.checks import Array


class BellmanTarget(Target):
    """r Δt + γ V(s'), with γ = exp(−β Δt)."""

    def __init__(self, plan: Plan, units: Units) -> None:
        super().__init__(plan, units)
        self.span = plan.scaling.dt

    def prepare(self, data: Transitions, index: Array, rows: Rows) -> Batch:
        gamma = np.exp(-self.plan.beta * rows.dt) * ~rows.terminated
        return self.probe_batch(rows, rows.rate * rows.dt, (rows.obs + rows.step)[:, None], gamma[:, None])
