"""Checks of the data that a linear head is given, and of the answer that it finds."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.heads.actions import Choices
from ctrl_agents.heads.bases import Basis, LinearActions
from ctrl_agents.maths.regression import least_squares
from ctrl_envs.checks import Array


def require_coverage(basis: Basis, actions: LinearActions, obs: Tensor, action: Tensor) -> None:
    """Refuse data from which Q's dependence on the action cannot be read."""
    if len(obs) < 2 * basis.size:
        raise ValueError(
            f"{len(obs)} transitions are too few for a basis of {basis.size} functions: "
            f"at least {2 * basis.size} are needed"
        )
    terms, of_state = actions.terms(action), basis.of_state(obs)
    free = terms - of_state @ least_squares(of_state, terms)
    m = 0 if isinstance(actions, Choices) else int((actions.low < actions.high).sum())
    needed = m * (m + 3) // 2 if m else actions.width - 1
    if int((torch.linalg.eigvalsh(free.T @ free / len(obs)) > 1e-9).sum()) < needed:
        raise ValueError(
            "the data cannot show how Q depends on the action: an action never varies, is a function of "
            "the state or of another action, or (in a Box) takes only two values. Add exploration noise "
            "to the logging policy, or use Discrete actions for an on/off input."
        )


def require_maximum(out: Tensor, actions: LinearActions) -> None:
    """Q must be concave in each action that has no bound."""
    if isinstance(actions, Choices):
        return
    open_ended = ~(actions.low.isfinite() & actions.high.isfinite())
    if not open_ended.any():
        return
    curvature = actions.parts(out)[1][:, open_ended][:, :, open_ended]
    if not torch.linalg.eigvalsh(curvature.nan_to_num()).min() > 1e-12 * out[:, 1:].abs().max():
        raise DivergenceError(
            "Q is not concave in the action, so it has no maximum over an unbounded Box. Give the reward "
            "a cost on each action, bound the action space, or add data."
        )


def warn_of_no_gain() -> None:
    warnings.warn(
        "Q is not concave in the action, so the policy jumps between the bounds. That is right if actions cost "
        "nothing. Otherwise the data is too little or too noisy.",
        DataWarning,
        stacklevel=2,
    )


def warn_if_uncertain(gain: Array, spread: float) -> None:
    size = float(np.linalg.norm(gain))
    if spread > 0.15 * size + 1e-6:
        how = f"by about {spread / size:.0%}" if spread < size else "even in its size"
        message = f"The gain is uncertain {how}: two halves of the data disagree. Add data, or vary the actions more."
        warnings.warn(message, DataWarning, stacklevel=2)


def warn_if_too_fast(gain: Array, rows: Rows, hyper: Hyperparameters) -> None:
    """The optimal policy acts continuously. Warn if an affine fit says that holding it for dt is unstable."""
    scaling, d = hyper.scaling, rows.obs.shape[1]
    inputs = scaling.affine_inputs(rows.obs, rows.action) * rows.dt[:, None]
    fit = least_squares(torch.as_tensor(inputs), torch.as_tensor(rows.step)).numpy()[1:].T
    rates = np.linalg.eigvals(fit[:, :d] - fit[:, d:] @ gain)
    unstable = (rates.real < 0) & (np.abs(1 + scaling.dt * rates) > np.exp(hyper.beta * scaling.dt / 2))
    if unstable.any():
        interval = (-rates.real / np.abs(rates) ** 2)[unstable].min()
        warnings.warn(
            f"This gain will overshoot and oscillate if each action is held for the data's dt of "
            f"{scaling.dt:.3g}: act every {interval:.2g} or faster, or raise the cost on actions.",
            DataWarning,
            stacklevel=2,
        )
