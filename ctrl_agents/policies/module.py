"""The greedy policy as a torch module, with its scaling, bounds and memory."""

from contextlib import nullcontext

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from ctrl_agents.core.devices import AUTOCAST
from ctrl_agents.heads.actions import masked
from ctrl_agents.heads.held import Held
from ctrl_agents.heads.readouts import precise
from ctrl_agents.learners.base import Learner
from ctrl_agents.memory.base import Memory
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.actions import all_actions


class Policy(nn.Module):
    """Maps flat observations (batch, d) in the user's units to greedy actions, as the env takes them.

    It is a copy: the agent's later learning does not change it, nor does changing it affect the agent. With memory
    it maps `(obs, state)` to `(action, state)`, where `None` or a row of zeros begins an episode. A tracking
    controller also takes `set_points`, (d,), in place of its own. Discrete actions keep to `action_masks`,
    (batch, actions), if that is given.
    """

    def __init__(self, learner: Learner, dt: float, shape: tuple[int, ...]) -> None:
        super().__init__()
        scaling, space, self.dt = learner.hyper.scaling, learner.space, dt
        self.body, self.past = learner.policy_module(), learner.memory and Held(learner.memory.fixed(dt))
        units = {"obs_mean": scaling.obs_mean, "obs_scale": scaling.obs_scale}
        units |= {"seen": scaling.seen} if learner.confined else {}
        if isinstance(space, Box):
            units |= {"action_mean": scaling.action_mean, "action_scale": scaling.action_scale}
            sides = learner.memory if isinstance(learner.memory, RateLimit) else space
            units["bounds"] = np.array([sides.low.ravel(), sides.high.ravel()], np.float64)
        else:
            units["choices"] = all_actions(space)
        self.units, self._shape = Held(units), shape
        device = next(self.body.parameters()).device
        for part in (self.units, self.past or self.units):
            part.to(device, precise(device))
        self.eval()

    @property
    def memory(self) -> Memory | None:
        return self.past() if self.past else None

    def forward(
        self,
        obs: Tensor,
        state: Tensor | None = None,
        set_points: Tensor | None = None,
        action_masks: Tensor | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        inputs, memory = obs.flatten(1).to(precise(obs.device)), self.memory
        precision = obs.dtype if obs.is_floating_point() else torch.float32
        if not memory:
            return self._emitted(self._chosen(inputs, action_masks), precision)
        state = inputs.new_zeros(obs.shape[0], memory.size) if state is None else state.to(inputs)
        state, inputs = memory.read(state, inputs, self.dt, None if set_points is None else set_points.to(inputs))
        action = self._chosen(inputs, action_masks)
        action = self._emitted(memory.action(state, action) if isinstance(memory, RateLimit) else action, precision)
        return action, memory.write(state, action.to(inputs)).to(precision)

    def _chosen(self, inputs: Tensor, masks: Tensor | None) -> Tensor:
        units = self.units()
        scaled = (inputs - units["obs_mean"]) / units["obs_scale"]
        if "seen" in units:
            scaled = _clipped(scaled, units["seen"])
        scaled = scaled.to(next(self.body.parameters()).dtype)
        casts = scaled.device.type in AUTOCAST and torch.is_autocast_enabled(scaled.device.type)
        with torch.autocast(scaled.device.type, enabled=False) if casts else nullcontext():
            if masks is None:
                action = self.body(scaled)
            elif "choices" in units and isinstance(self.body, nn.Sequential):
                action = masked(self.body[0](scaled), masks.to(scaled)).argmax(dim=1)
            else:
                raise ValueError("action masks need Discrete actions")
        if "choices" in units:
            return units["choices"][action].long()
        return action.to(inputs) * units["action_scale"] + units["action_mean"]

    def _emitted(self, action: Tensor, precision: torch.dtype) -> Tensor:
        if action.is_floating_point():
            action = _clipped(action.to(precision), self.units()["bounds"])
        return action.reshape(-1, *self._shape)


def _clipped(x: Tensor, bounds: Tensor) -> Tensor:
    """ONNX's own Clip takes one pair of bounds, not one for each column."""
    return torch.minimum(torch.maximum(x, bounds[0].to(x)), bounds[1].to(x))
