"""What a tracking controller adds to its inputs for measured disturbances.

The feedback does not know of it, and takes whatever it leaves for a load. So it changes no margin, and a model of the
disturbance that is only half right still helps.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ctrl_agents.control.design import Design
from ctrl_agents.dynamics.identification import Identified
from ctrl_envs.checks import Array

LAGS = 0.25, 1.0, 4.0  # in time scales of the plant
RIDGE = 0.01  # on the weights of those, which the log's own disturbances may not tell apart


class Compensator(NamedTuple):
    """Its state holds running averages of the disturbances, and then their newest readings."""

    advance: Array  # from one step's state to the next, before the readings
    push: Array  # from the state to the inputs
    disturbances: int


def compensator(design: Design, found: Identified) -> Compensator:
    """The lead and lag that leave the least error in closed loop, for disturbances like those in the log."""
    if not (forward := found.forward):
        return Compensator(np.zeros((0, 0)), np.zeros((len(found.varied), 0)), 0)
    dt, k, m = design.model.plant.dt, len(forward.columns), len(found.varied)
    kept = forward.frequencies * dt < np.pi
    z, sizes = np.exp(1j * forward.frequencies[kept] * dt), forward.amplitudes[kept]
    plant, effect = found.plant.at_interval(dt).response(z), forward.plant.at_interval(dt).response(z)[:, :, m:]
    left = np.linalg.inv(np.eye(plant.shape[1]) - plant @ design.feedback()[0].response(z))
    left = np.sqrt(design.model.weights)[:, None] * left
    poles = np.exp(-dt / (found.time_scale * np.array(LAGS)))
    basis = np.c_[1 - (1 - poles) / (z[:, None] - poles), np.ones(len(z))]  # each average's shortfall, and the reading
    push = np.zeros((m, len(LAGS) + 1, k))
    for j in range(k):
        x = np.einsum("f,fpm,fb->fpmb", sizes[:, j], left @ plant, basis).reshape(-1, m * basis.shape[1])
        y = -(sizes[:, j, None] * (left @ effect)[:, :, j]).ravel()
        gram = (x.conj().T @ x).real
        scale = np.repeat(gram.diagonal().reshape(m, -1)[:, -1:], basis.shape[1], axis=1) + 1e-300
        ridge = np.diag((scale * np.r_[np.full(len(LAGS), RIDGE), 1e-9]).ravel())
        weights = np.linalg.solve(gram + ridge, (x.conj().T @ y).real).reshape(m, -1)
        push[:, :, j] = np.c_[-weights[:, :-1], weights.sum(axis=1)]
    own = linalg.block_diag(np.diag(poles), 0.0)
    own[:-1, -1] = 1 - poles
    return Compensator(np.kron(own, np.eye(k)), push.reshape(m, -1), k)
