"""Ways to take the two directional derivatives that the generator needs. None forms a Hessian."""

import torch
from torch import Tensor
from torch.func import jvp

from ctrl_agents.maths.residual import Derivatives, Function, Moments

Jet = tuple[Tensor, Tensor, Tensor]


def reverse_mode(value: Function, state: Tensor, moments: Moments) -> Jet:
    """Exact, for one function: a reverse pass for the gradient, and another for each direction."""
    with torch.enable_grad():
        state = state.detach().requires_grad_()
        v = value(state)
        gradient = _gradient(v.sum(), state, differentiable=True)
        curvature = v.new_zeros(*moments.weights.shape, 1)
        for k, direction in enumerate(moments.directions.unbind(1)):
            bend = _gradient((gradient * direction).sum(), state, differentiable=False)
            curvature[:, k, 0] = (bend * direction).sum(dim=1)
    return v.detach(), (gradient.detach() * moments.drift).sum(dim=1, keepdim=True), curvature


def _gradient(total: Tensor, state: Tensor, *, differentiable: bool) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(state)
    return torch.autograd.grad(total, state, retain_graph=True, create_graph=differentiable, materialize_grads=True)[0]


def forward_mode(value: Function, state: Tensor, moments: Moments) -> Jet:
    """Exact, for many functions at once."""

    def bend(direction: Tensor) -> Tensor:
        return jvp(lambda s: jvp(value, (s,), (direction,))[1], (state,), (direction,))[1]

    v, slope = jvp(value, (state,), (moments.drift,))[:2]
    curvature = v.new_zeros(*moments.weights.shape, v.shape[1])
    for k, direction in enumerate(moments.directions.unbind(1)):
        curvature[:, k] = bend(direction.contiguous())
    return v, slope, curvature


def quadratic_differences(value: Function, state: Tensor, moments: Moments) -> Jet:
    """Central differences of length 1, which are exact for polynomials of degree 2."""
    v = value(state)
    shift, length = _rescaled(moments.drift, 1.0)
    slope = (value(state + shift) - value(state - shift)) * (length / 2)
    rows = slice(1 if (moments.directions == moments.directions[:1]).all() else None)  # the Hessian is constant
    curvature = _second_differences(value, state[rows], v[rows], Moments(*(each[rows] for each in moments)), 1.0)
    return v, slope, curvature.expand(len(v), -1, -1)


def exact(value: Function, state: Tensor, moments: Moments, *, for_many: Derivatives = forward_mode) -> Jet:
    """Whichever exact way suits the number of functions."""
    return (reverse_mode if value(state[:1]).shape[1] == 1 else for_many)(value, state, moments)


def coordinate_differences(value: Function, state: Tensor, moments: Moments, *, step: float) -> Jet:
    """The paper's forward difference along each axis, and a central second difference along each ξ."""
    v = value(state)
    slope = torch.zeros_like(v)
    for axis, shift in enumerate(step * torch.eye(state.shape[1]).to(state)):
        slope += moments.drift[:, axis, None] * (value(state + shift) - v) / step
    return v, slope, _second_differences(value, state, v, moments, step)


def _second_differences(value: Function, state: Tensor, v: Tensor, moments: Moments, step: float) -> Tensor:
    curvature = v.new_zeros(*moments.weights.shape, v.shape[1])
    for k, direction in enumerate(moments.directions.unbind(1)):
        shift, length = _rescaled(direction, step)
        curvature[:, k] = (value(state + shift) + value(state - shift) - 2 * v) * (length / step) ** 2
    return curvature


def _rescaled(direction: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """The direction at the given size, and its own length."""
    length = direction.norm(dim=1, keepdim=True)
    return size * direction / length.clamp_min(1e-30), length
