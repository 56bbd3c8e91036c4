"""A design in the form that PhiBE learns from: the filter that is its memory, and rows of the fitted dynamics."""

import numpy as np

from ctrl_agents.control.design import Design
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.identification import Identified
from ctrl_agents.memory.observer import Observer
from ctrl_envs.checks import Array


def observer(design: Design, found: Identified, set_points: Array) -> Observer:
    model, plant = design.model, design.model.plant
    (p, size), n = model.H.shape, len(plant.F)
    (y_mean, y_scale), (u_mean, u_scale) = found.y_units, found.u_units
    to_y = np.c_[np.diag(1 / y_scale), -y_mean / y_scale]  # from (obs, 1)
    to_u = np.c_[np.diag(1 / u_scale), -u_mean / u_scale][found.varied]
    surprise = to_y - np.c_[np.zeros((p, p)), plant.h]
    # An episode begins at rest, with no load but on the outputs that the inputs cannot explain.
    balance = np.c_[model.F[:n] - np.eye(n, size), plant.G]
    system = np.vstack(
        [1e3 * balance, np.c_[model.H, np.zeros((p, plant.G.shape[1]))], 1e-3 * np.eye(p, balance.shape[1], n)]
    )
    wanted = np.vstack([-1e3 * np.c_[np.zeros((n, p)), plant.f], surprise, np.zeros((p, p + 1))])
    start = np.linalg.lstsq(system, wanted, rcond=1e-12)[0][:size]
    correct = np.c_[np.eye(size) - design.estimator @ model.H, design.estimator @ surprise]
    advance = np.c_[model.F, model.G @ to_u]
    advance[:n, -1] += plant.f
    steady = np.c_[np.zeros((len(model.steady), n)), model.steady[:, :p], model.steady[:, p:-1] @ to_y]
    steady[:, -1] += model.steady[:, -1]
    compare = np.vstack([np.eye(n, steady.shape[1]) - steady[:n], steady[n:]])
    return Observer(start.T, correct.T, advance.T, compare.T, set_points)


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
