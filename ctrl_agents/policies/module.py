"""The greedy policy as a torch module, with its scaling, bounds and memory."""

from contextlib import nullcontext

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from ctrl_agents.core.devices import AUTOCAST
from ctrl_agents.heads.held import Held
from ctrl_agents.heads.readouts import precise
from ctrl_agents.learners.base import Learner
from ctrl_agents.memory.base import Memory
from ctrl_envs.actions import all_actions


class Policy(nn.Module):
    """Maps flat observations (batch, d) in the user's units to greedy actions, as the env takes them.

    It is a copy: the agent's later learning does not change it, nor does changing it affect the agent. With memory
    it maps `(obs, state)` to `(action, state)`, where `None` or a row of zeros begins an episode. A tracking
    controller also takes `set_points`, (d,), in place of its own.
    """

    def __init__(self, learner: Learner, dt: float) -> None:
        super().__init__()
        scaling, space, self.dt = learner.hyper.scaling, learner.space, dt
        self.body, self.past = learner.policy_module(), learner.memory and Held(learner.memory.fixed(dt))
        units = {"obs_mean": scaling.obs_mean, "obs_scale": scaling.obs_scale}
        units |= {"seen": scaling.seen} if learner.confined else {}
        if isinstance(space, Box):
            units |= {"action_mean": scaling.action_mean, "action_scale": scaling.action_scale}
            units["bounds"] = np.array([space.low.ravel(), space.high.ravel()], np.float64)
        else:
            units["choices"] = all_actions(space)
        self.units, self._shape = Held(units), space.shape or ()
        device = next(self.body.parameters()).device
        for part in (self.units, self.past or self.units):
            part.to(device, precise(device))
        self.eval()

    @property
    def memory(self) -> Memory | None:
        return self.past() if self.past else None

    def forward(
        self, obs: Tensor, state: Tensor | None = None, set_points: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        inputs, memory = obs.flatten(1).to(precise(obs.device)), self.memory
        precision = obs.dtype if obs.is_floating_point() else torch.float32
        if not memory:
            return self._action(inputs, precision)
        state = inputs.new_zeros(obs.shape[0], memory.size) if state is None else state.to(inputs)
        state, inputs = memory.read(state, inputs, self.dt, None if set_points is None else set_points.to(inputs))
        action = self._action(inputs, precision)
        return action, memory.write(state, action.to(inputs)).to(precision)

    def _action(self, inputs: Tensor, precision: torch.dtype) -> Tensor:
        units = self.units()
        scaled = (inputs - units["obs_mean"]) / units["obs_scale"]
        if "seen" in units:
            scaled = _clipped(scaled, units["seen"])
        scaled = scaled.to(next(self.body.parameters()).dtype)
        casts = scaled.device.type in AUTOCAST and torch.is_autocast_enabled(scaled.device.type)
        with torch.autocast(scaled.device.type, enabled=False) if casts else nullcontext():
            action = self.body(scaled)
        if "choices" in units:
            return units["choices"][action].long().reshape(-1, *self._shape)
        action = action.to(inputs) * units["action_scale"] + units["action_mean"]
        return _clipped(action.to(precision), units["bounds"]).reshape(-1, *self._shape)


def _clipped(x: Tensor, bounds: Tensor) -> Tensor:
    """ONNX's own Clip takes one pair of bounds, not one for each column."""
    return torch.minimum(torch.maximum(x, bounds[0].to(x)), bounds[1].to(x))
