"""Checks of user input, with errors that name the argument."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FEW = 32  # Python checks so many numbers sooner than NumPy, and every step of an env brings several such arrays


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be a finite number {'>=' if or_zero else '>'} 0, got {value!r}")
    return float(value)


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`. `1e5` counts as whole."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not is_whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}")
    return int(value)


def is_finite(array: Array) -> bool:
    """Whether all of it is."""
    return all(map(math.isfinite, array.ravel().tolist())) if array.size <= FEW else bool(np.isfinite(array).all())


def finite(name: str, value: Any) -> Array:
    """Return `value` as a new float64 array, if all of it is finite."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not is_finite(array):
        where = f", first at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} holds NaN or infinite values{where}")
    return array
