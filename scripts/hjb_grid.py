"""A grid solution of the HJB equation, as a yardstick for envs of one or two states. Its policy takes the state."""

import numpy as np
from gymnasium.spaces import Box
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve

from ctrl_envs import SDEEnv
from ctrl_envs.actions import all_actions
from ctrl_envs.checks import Array
from ctrl_envs.env import Policy


def grid_policy(env: SDEEnv, points: int = 161, step: float = 0.02, margin: float = 1.2) -> Policy:
    """Policy iteration on a semi-Lagrangian scheme with the env's true drift and diffusion."""
    assert env.discount_rate
    space = env.action_space
    actions = np.linspace(space.low, space.high, 21) if isinstance(space, Box) else all_actions(space)
    centre, half = env.region.mean(axis=0), margin * np.ptp(env.region, axis=0) / 2
    axes = [np.linspace(c - h, c + h, points) for c, h in zip(centre, half, strict=True)]
    state = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    n, gamma = len(state), np.exp(-env.discount_rate * step)
    rewards, moves, wrap = [], [], env.sde.constrain or (lambda state: state)
    for action in actions:
        control = env.control(np.repeat(np.array([action]), n, axis=0))
        middle = state + 0.5 * step * env.sde.drift(state, control)
        end, sigma = state + step * env.sde.drift(middle, control), env.sde.diffusion(state, control)
        shocks = np.sqrt(step * sigma.shape[2]) * np.concatenate([sigma, -sigma], axis=2).transpose(2, 0, 1)
        rewards.append(step * env.reward_rate(middle, control))
        moves.append(sum(_interpolation(axes, wrap(end + shock)) for shock in shocks) / len(shocks))
    reward, move = np.concatenate(rewards), sparse.vstack(moves, format="csr")
    value = np.zeros(n)
    for _ in range(50):
        q = (reward + gamma * move @ value).reshape(len(actions), n)
        if np.abs(q.max(axis=0) - value).max() < 1e-7:
            break
        chosen = q.argmax(axis=0) * n + np.arange(n)
        value = spsolve((sparse.identity(n) - gamma * move[chosen]).tocsc(), reward[chosen])
    table = RegularGridInterpolator(axes, q.T.reshape(*[points] * len(axes), -1))
    return lambda obs: actions[table(obs.clip([a[0] for a in axes], [a[-1] for a in axes])).argmax(axis=1)]


def _interpolation(axes: list[Array], at: Array) -> sparse.csr_matrix:
    """The matrix that takes values on the grid to their multilinear interpolation at the given points."""
    size = len(axes[0])
    place = np.stack([np.interp(at[:, k], axis, np.arange(size)) for k, axis in enumerate(axes)], axis=1)
    below = np.minimum(place.astype(int), size - 2)
    matrix = sparse.csr_matrix((len(at), size ** len(axes)))
    for corner in np.ndindex(*[2] * len(axes)):
        weights = np.where(corner, place - below, 1 - place + below).prod(axis=1)
        columns = np.ravel_multi_index(tuple((below + corner).T), [size] * len(axes))
        matrix += sparse.csr_matrix((weights, (np.arange(len(at)), columns)), matrix.shape)
    return matrix
