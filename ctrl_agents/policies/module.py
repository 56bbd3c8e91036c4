"""The greedy policy as a torch module, with its scaling, bounds and memory."""

import copy

import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from ctrl_agents.heads.readouts import precise
from ctrl_agents.learners.base import Learner
from ctrl_agents.memory.base import like
from ctrl_envs.actions import all_actions
from ctrl_envs.checks import Array


class Policy(nn.Module):
    """Maps flat observations (batch, d) in the user's units to greedy actions, as the env takes them.

    It is a copy: the agent's later learning does not change it, nor does changing it affect the agent. With memory
    it maps `(obs, state)` to `(action, state)`, where `None` or a row of zeros begins an episode. A tracking
    controller also takes `set_points`, (d,), in place of its own.
    """

    def __init__(self, learner: Learner, dt: float) -> None:
        super().__init__()
        self.body, self.memory, self.dt = learner.policy_module(), copy.deepcopy(learner.memory), dt
        self._scaling, self._space, self._confined = (
            copy.deepcopy(learner.hyper.scaling),
            learner.space,
            learner.confined,
        )
        self.eval()

    def forward(
        self, obs: Tensor, state: Tensor | None = None, set_points: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        inputs = obs.flatten(1).to(precise(obs.device))
        if not self.memory:
            return self._action(inputs, obs.dtype)
        state = inputs.new_zeros(obs.shape[0], self.memory.size) if state is None else state.to(inputs)
        state, inputs = self.memory.read(state, inputs, self.dt, None if set_points is None else set_points.to(inputs))
        action = self._action(inputs, obs.dtype)
        return action, self.memory.write(state, action.to(inputs)).to(obs.dtype)

    def _action(self, inputs: Tensor, precision: torch.dtype) -> Tensor:
        scaling, space = self._scaling, self._space
        scaled = (inputs - like(scaling.obs_mean, inputs)) / like(scaling.obs_scale, inputs)
        if self._confined:
            scaled = _clipped(scaled, *scaling.seen)
        action = self.body(scaled.to(next(self.body.parameters()).dtype))
        if not isinstance(space, Box):
            return like(all_actions(space), action)[action].reshape(-1, *(space.shape or ()))
        action = action.to(inputs) * like(scaling.action_scale, inputs) + like(scaling.action_mean, inputs)
        return _clipped(action.to(precision), space.low.ravel(), space.high.ravel()).reshape(-1, *space.shape)


def _clipped(x: Tensor, low: Array, high: Array) -> Tensor:
    """ONNX's own Clip takes one pair of bounds, not one for each column."""
    return torch.minimum(torch.maximum(x, x.new_tensor(low)), x.new_tensor(high))
