"""A design in the form that PhiBE learns from: the filter that is its memory, and rows of the fitted dynamics."""

import numpy as np
from scipy import linalg

from ctrl_agents.control.design import Design
from ctrl_agents.control.feed_forward import compensator
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.identification import Identified
from ctrl_agents.memory.observer import Observer
from ctrl_envs.checks import Array


def observer(design: Design, found: Identified, set_points: Array) -> Observer:
    """Its state is the plant's, the loads, and then that of the feed-forward."""
    model, plant, d = design.model, design.model.plant, len(set_points)
    (p, size), n = model.H.shape, len(plant.F)
    to_y = _standardising(found.y_units, found.outputs, d)  # from (obs, 1)
    to_u = _standardising(found.u_units[:, found.varied], found.varied, found.u_units.shape[1])
    own, push, k = compensator(design, found)
    extra, lines = len(own), len(own) - k
    reading = np.zeros((extra, d + 1))
    if found.forward:
        reading[lines:] = _standardising(found.forward.units, found.forward.columns, d)
    resting = np.linalg.solve(np.eye(extra) - own, reading)
    surprise = to_y - np.c_[np.zeros((p, d)), plant.h]

    # An episode begins at rest, with no load but on the outputs that the inputs cannot explain.
    balance = np.c_[model.F[:n] - np.eye(n, size), plant.G]
    system = np.vstack(
        [1e3 * balance, np.c_[model.H, np.zeros((p, plant.G.shape[1]))], 1e-3 * np.eye(p, balance.shape[1], n)]
    )
    wanted = np.vstack([-1e3 * np.c_[np.zeros((n, d)), plant.f], surprise, np.zeros((p, d + 1))])
    start = np.vstack([np.linalg.lstsq(system, wanted, rcond=1e-12)[0][:size], resting])

    kept = linalg.block_diag(np.eye(size) - design.estimator @ model.H, np.diag(np.arange(extra) < lines))
    correct = np.c_[kept, np.vstack([design.estimator @ surprise, reading])]
    advance = np.c_[linalg.block_diag(model.F, own), np.pad(model.G @ to_u, ((0, extra), (0, 0)))]
    advance[:size, size : size + extra] = -model.G @ push
    advance[:n, -1] += plant.f
    forward = np.vstack([np.zeros((n, extra)), push])
    steady = np.c_[np.zeros((len(model.steady), n)), model.steady[:, :p], forward, model.steady[:, p:-1] @ to_y]
    steady[:, -1] += model.steady[:, -1]
    compare = np.vstack([np.eye(n, steady.shape[1]) - steady[:n], steady[n:]])
    return Observer(start.T, correct.T, advance.T, compare.T, set_points)


def _standardising(units: Array, columns: Array, width: int) -> Array:
    """The map from (values, 1) to those columns in standard units."""
    return np.c_[np.eye(width)[columns] / units[1, :, None], -units[0] / units[1]]


def rows(design: Design, found: Identified, dt: float, scale: float, rng: np.random.Generator) -> Transitions:
    """Steps of the fitted plant from states and actions drawn at random, as the observer reports them.

    The reward is known, so only the dynamics needed the log. `scale` brings it to the user's units.
    """
    plant, m = design.model.plant, len(found.varied)
    n = len(plant.F)
    count = 2 * (n + m + found.u_units.shape[1] + 2) ** 2
    distance, steady, push = (rng.standard_normal((count, width)) for width in (n, m, m))
    action = np.tile(found.u_units[0], (count, 1))
    action[:, found.varied] += (steady + push) * found.u_units[1, found.varied]
    cost = (distance @ plant.H.T) ** 2 @ design.model.weights + push**2 @ design.effort
    return Transitions(
        np.c_[distance, steady], action, -scale * cost, np.c_[distance @ plant.F.T + push @ plant.G.T, steady], dt
    )


def first_policy(design: Design, found: Identified, inputs: Array) -> Array:
    """The design's own actions at the observer's outputs, from which policy iteration starts."""
    action = np.tile(found.u_units[0], (len(inputs), 1))
    action[:, found.varied] += inputs @ np.c_[-design.gain, np.eye(len(design.gain))].T * found.u_units[1, found.varied]
    return action
