"""The few private kernels of torch that the fast paths use, each with a public stand-in.

A private kernel may go or change in any release. So each is tried once against its stand-in, and used only if the
two agree.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

BETAS, ADAM_EPSILON, NORM_EPSILON = (0.9, 0.999), 1e-8, 1e-5
ADAM: dict[str, Any] = {"beta1": BETAS[0], "beta2": BETAS[1], "eps": ADAM_EPSILON, "weight_decay": 0.0}
ADAM |= {"amsgrad": False, "maximize": False}


class Kernels(NamedTuple):
    adam: Callable[..., Any]  # (weights, gradient, mean, square, steps, rate), in place
    relu_backward: Callable[..., Tensor]  # (gradient, output, 0)
    hardswish: Callable[..., Tensor]  # (x, out=)
    hardswish_backward: Callable[..., Tensor]  # (gradient, input)
    norm: Callable[..., Any]  # (x, shape, gain, shift, epsilon) → y, the mean, and 1 over the spread
    norm_backward: Callable[..., Any]  # (gradient, x, shape, mean, 1 over the spread, gain, shift, wanted)


def _adam(weights: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, steps: Tensor, rate: float) -> Tensor:
    mean.lerp_(gradient, 1 - BETAS[0])
    square.lerp_(gradient.square(), 1 - BETAS[1])
    first, second = (1 - beta ** float(steps) for beta in BETAS)
    return weights.addcdiv_(mean, (square / second).sqrt_().add_(ADAM_EPSILON), value=-rate / first)


def _fused_adam(weights: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, steps: Tensor, rate: float) -> Tensor:
    torch._fused_adam_([weights], [gradient], [mean], [square], [], [steps], lr=rate, **ADAM)
    return weights


def _norm(x: Tensor, shape: Any, gain: Tensor, shift: Tensor, epsilon: float) -> tuple[Tensor, ...]:
    variance, mean = torch.var_mean(x, dim=1, correction=0, keepdim=True)
    inverse = (variance + epsilon).rsqrt()
    return torch.addcmul(shift, (x - mean) * inverse, gain), mean, inverse


def _norm_backward(
    gradient: Tensor, x: Tensor, shape: Any, mean: Tensor, inverse: Tensor, gain: Tensor, shift: Tensor, wanted: Any
) -> tuple[Tensor, ...]:
    unit, inner = (x - mean) * inverse, gradient * gain
    inner = inner - inner.mean(dim=1, keepdim=True) - unit * (inner * unit).mean(dim=1, keepdim=True)
    return inner * inverse, (gradient * unit).sum(dim=0), gradient.sum(dim=0)


PUBLIC = Kernels(
    _adam,
    lambda gradient, output, threshold: gradient * (output > threshold),
    lambda x, out: out.copy_(torch.nn.functional.hardswish(x)),
    lambda gradient, x: gradient * torch.where(x.abs() < 3, x / 3 + 0.5, (x > 0).to(x)),
    _norm,
    _norm_backward,
)
PRIVATE: dict[str, Callable[[], Callable[..., Any]]] = {
    "adam": lambda: _fused_adam,
    "relu_backward": lambda: torch.ops.aten.threshold_backward.default,
    "hardswish": lambda: torch._C._nn.hardswish,
    "hardswish_backward": lambda: torch.ops.aten.hardswish_backward.default,
    "norm": lambda: torch.native_layer_norm,
    "norm_backward": lambda: torch.ops.aten.native_layer_norm_backward.default,
}


def _trial(name: str, kernel: Callable[..., Any], device: torch.device) -> Tensor:
    x = 4 * torch.arange(12, dtype=torch.float32, device=device).sin().view(3, 4)
    g, gain, shift = x.cos(), x[0] + 1, x[1].clone()
    arguments = {
        "adam": (x.clone(), g, x / 9, x.square(), x.new_full((), 3), 0.1),
        "relu_backward": (g, x, 0),
        "hardswish": (x,),
        "hardswish_backward": (g, x),
        "norm": (x, (4,), gain, shift, NORM_EPSILON),
        "norm_backward": (g, x, (4,), *_norm(x, (4,), gain, shift, NORM_EPSILON)[1:], gain, shift, (True,) * 3),
    }
    found = kernel(*arguments[name], **({"out": g} if name == "hardswish" else {}))
    return torch.cat([part.flatten() for part in found])


@cache
def kernels(device: torch.device) -> Kernels:
    def best(name: str, public: Callable[..., Any]) -> Callable[..., Any]:
        try:
            private = PRIVATE[name]()
            agrees = torch.allclose(_trial(name, private, device), _trial(name, public, device), 1e-4, 1e-5)
        except (AttributeError, TypeError, RuntimeError, ValueError):
            return public
        return private if agrees else public

    return Kernels(*map(best, Kernels._fields, PUBLIC))
