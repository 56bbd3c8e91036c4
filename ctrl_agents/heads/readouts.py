"""Small modules that stand before and after a network in a policy."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from ctrl_agents.heads.actions import ActionModel, Quadratic
from ctrl_agents.heads.held import Held
from ctrl_agents.maths.box_qp import maximise_by_enumeration
from ctrl_envs.checks import Array


class Standardise(nn.Module):
    """Centres and scales its inputs by running statistics, and clips them to ±`LIMIT`."""

    LIMIT, LEAST_SPREAD, RESTING_VARIANCE = 10.0, 0.2, 0.1
    mean: Tensor
    spread: Tensor

    def __init__(self, width: int, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", like.new_zeros(width))
        self.register_buffer("spread", like.new_ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.spread).clamp(-self.LIMIT, self.LIMIT)

    def of_array(self, x: Array) -> Array:
        x = (x - self.mean.cpu().numpy()) / self.spread.cpu().numpy()
        return np.minimum(np.maximum(x, -self.LIMIT), self.LIMIT)

    def move_towards(self, sample: Tensor, rate: float) -> None:
        """An input that mostly rests, as a contact force does, is scaled down: its spikes would drown the others.

        All such inputs share `RESTING_VARIANCE`. Dozens of them would let a network tell rows apart by heart.
        """
        active = 1 - (sample == sample.median(dim=0).values).to(sample).mean(dim=0)
        size, rests = (1.25 * active).clamp(0.1, 1), active < 0.5
        size[rests] /= (size[rests & (active > 0)].square().sum() / self.RESTING_VARIANCE).clamp_min(1).sqrt()
        spread = sample.std(dim=0, correction=0).clamp_min(self.LEAST_SPREAD) / size
        self.mean.lerp_(sample.mean(dim=0), rate)
        self.spread.lerp_(spread, rate)

    def copy(self) -> Self:
        twin = type(self)(len(self.mean), self.mean)
        twin.load_state_dict(self.state_dict())
        return twin


class Mean(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([module(x) for module in self]).mean(dim=0)


class Squash(nn.Module):
    """Maps an actor's first outputs into the box [low, high]. A unit of output moves it by at most `slope`."""

    middle: Tensor
    radius: Tensor
    gain: Tensor | None

    def __init__(self, low: Tensor, high: Tensor, slope: float | None = None) -> None:
        super().__init__()
        self.register_buffer("middle", (high + low) / 2)
        self.register_buffer("radius", (high - low) / 2)
        self.register_buffer("gain", None if slope is None else (slope / self.radius).clamp(max=1))

    def forward(self, out: Tensor) -> Tensor:
        out = out[:, : self.middle.shape[0]]
        return self.middle + self.radius * torch.tanh(out if self.gain is None else out * self.gain)

    def of_array(self, out: Array) -> Array:
        middle = self.middle.cpu().numpy()
        out = out[:, : len(middle)] if self.gain is None else out * self.gain.cpu().numpy()
        return middle + self.radius.cpu().numpy() * np.tanh(out)

    def slope(self, out: Tensor) -> Tensor:
        """Of the action in the outputs, as a share of its largest."""
        return 1 - torch.tanh(out if self.gain is None else out * self.gain).square()

    def outputs_for(self, action: float) -> Tensor:
        """Or for the nearest that leaves tanh some slope."""
        out = torch.atanh(((action - self.middle) / self.radius).nan_to_num().clamp(-0.9, 0.9))
        return out if self.gain is None else out / self.gain


class ArgMax(nn.Module):
    """The best action under Q(s, ·). With `fixed_steps` it has no loop that depends on the data, as tracing needs."""

    def __init__(self, actions: ActionModel) -> None:
        super().__init__()
        self.actions, self.fixed_steps = Held(actions), isinstance(actions, Quadratic) and actions.m <= 4

    def forward(self, out: Tensor) -> Tensor:
        actions = self.actions()
        if not (self.fixed_steps and isinstance(actions, Quadratic)):
            return actions.greedy(out)
        parts = (*actions.concave_parts(out), actions.low, actions.high)
        return maximise_by_enumeration(*(part.to(precise(out.device)) for part in parts))


def precise(device: torch.device) -> torch.dtype:
    """Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64
