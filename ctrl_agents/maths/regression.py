"""Monomials, and least squares that tolerates dependent columns."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from ctrl_envs.checks import Array


def monomial_table(variables: int, degree: int) -> Tensor:
    """One row for each monomial up to `degree`, listing its factors: 0 stands for 1, and i for variable i−1."""
    return torch.tensor(list(combinations_with_replacement(range(variables + 1), degree)))


def monomials(x: Tensor, table: Tensor) -> Tensor:
    """The monomials of `table` for rows x."""
    padded = torch.cat([torch.ones_like(x[:, :1]), x], dim=1).T.contiguous()  # whole rows are quick to gather
    product = padded.index_select(0, table[:, 0])
    for factors in table.T[1:]:
        product = product * padded.index_select(0, factors)
    return product.T


def whitener(gram: Tensor, tolerance: float = 1e-11) -> Tensor:
    """T with Tᵀ G T = I on the range of the Gram matrix G, so that T Tᵀ is a pseudo-inverse.

    Columns are brought to one size first, so the rank does not depend on their units.
    """
    size = gram.diagonal().sqrt()
    size = torch.where(size > 0, size, 1.0)
    spread, axes = torch.linalg.eigh(gram / size / size[:, None])
    kept = spread > tolerance * spread[-1]
    return axes[:, kept] / spread[kept].sqrt() / size[:, None]


def pseudo_inverse(gram: Tensor) -> Tensor:
    root = whitener(gram)
    return root @ root.T


def least_squares(features: Tensor, targets: Tensor) -> Tensor:
    return pseudo_inverse(features.T @ features) @ (features.T @ targets)


def polynomial_residuals(inputs: Array, target: Array, degree: int) -> Array:
    """What the best polynomial of `inputs` leaves of `target`."""
    centred = torch.as_tensor(inputs - inputs.mean(axis=0, dtype=np.float64))
    features = monomials(centred, monomial_table(inputs.shape[1], degree))
    return target - (features @ least_squares(features, torch.as_tensor(target))).numpy()
