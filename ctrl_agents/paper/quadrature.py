"""Galerkin problems for a known model, with μ uniform and inner products by Gauss-Legendre quadrature."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from ctrl_agents.heads.bases import UserBasis
from ctrl_agents.paper.galerkin import GalerkinProblem
from ctrl_envs import SDEEnv
from ctrl_envs.actions import action_rows
from ctrl_envs.checks import Array, count

MAX_POINTS = 1_000_000
Law = Callable[[Array, Array, float], tuple[Array, Array]]
MomentsAt = Callable[[Array, Array], tuple[Array, Array]]


def known_dynamics(
    env: gym.Env, basis: UserBasis | None = None, *, beta: float | None = None, nodes: int = 5
) -> GalerkinProblem:
    """The problem with the env's own b and Σ, on its region of states and all its actions.

    The basis takes the env's state, not its observation. There are `nodes` points along each dimension.
    """
    model = _model(env)

    def moments(state: Array, control: Array) -> tuple[Array, Array]:
        return model.sde.drift(state, control), model.sde.diffusion(state, control).transpose(0, 2, 1)

    return _problem(model, moments, basis, beta, nodes)


def known_transitions(
    env: gym.Env,
    basis: UserBasis | None = None,
    *,
    beta: float | None = None,
    nodes: int = 5,
    law: Law | None = None,
    centered: bool = False,
) -> GalerkinProblem:
    """The problem with PhiBE's moments b̂ = E[Δs]/Δt and Σ̂ = E[Δs Δsᵀ]/Δt, at the env's dt.

    Args:
        law: Maps (states, controls, dt) to the next state's mean (n, d) and covariance (n, d, d). By default
            the SDE's own, which linear systems and Merton's have.
        centered: Whether to leave Δt·b̂ b̂ᵀ out of Σ̂.
    """
    model = _model(env)

    def moments(state: Array, control: Array) -> tuple[Array, Array]:
        mean, covariance = (law or model.sde.law)(state, control, model.dt)
        step = mean - state
        second = covariance if centered else covariance + step[:, :, None] * step[:, None]
        variances, axes = np.linalg.eigh(second / model.dt)
        return step / model.dt, (axes * np.sqrt(variances.clip(0))[:, None]).transpose(0, 2, 1)

    return _problem(model, moments, basis, beta, nodes)


def _model(env: gym.Env) -> SDEEnv:
    if not isinstance(env.unwrapped, SDEEnv):
        raise ValueError(f"a known model must be an SDEEnv, got {env}")
    return env.unwrapped


def _problem(
    env: SDEEnv, moments: MomentsAt, basis: UserBasis | None, beta: float | None, nodes: int
) -> GalerkinProblem:
    space, nodes, sides = env.action_space, count("nodes", nodes), list(env.region.T)
    if isinstance(space, Box):
        if not space.is_bounded():
            raise ValueError("quadrature needs a bounded action space")
        sides += zip(space.low.ravel(), space.high.ravel(), strict=True)
    if nodes ** len(sides) * (int(space.n) if isinstance(space, Discrete) else 1) > MAX_POINTS:
        raise ValueError(
            f"{nodes} nodes in {len(sides)} dimensions exceed the limit of {MAX_POINTS:,} points: use fewer "
            "nodes, or sampled data"
        )
    roots, root_weights = np.polynomial.legendre.leggauss(nodes)
    rules = [(low + (high - low) * (roots + 1) / 2, root_weights) for low, high in sides]
    if isinstance(space, Discrete):
        rules.append((space.start + np.arange(space.n), np.ones(space.n)))
    points, weights = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(rules))
        for axes in zip(*rules, strict=True)
    )
    state, action = np.hsplit(points, [env.region.shape[1]])
    action = action_rows(space, action, len(state))
    control = env.control(action)
    drift, directions = moments(state, control)
    rate, beta = env.reward_rate(state, control), env.discount_rate if beta is None else beta
    if beta is None:
        raise ValueError("give beta, since the env has no discount_rate")
    parts = drift, directions, np.ones(directions.shape[:2])
    return GalerkinProblem(state, action, weights.prod(axis=1), rate, parts, space, beta, basis)
