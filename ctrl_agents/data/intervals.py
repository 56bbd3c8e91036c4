"""The length of each step, where the caller or the env's info states it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctrl_agents.data.step_info import of_step
from ctrl_agents.errors import DataWarning
from ctrl_envs.checks import Array, finite

FAR = 12  # a step that is this many times longer or shorter than the agent's is in another unit, or is an outage
REMEMBERED = 100  # steps


class Intervals:
    """`usual` is the agent's dt, and `repeats` the number of inner steps that wrappers make one step of."""

    def __init__(self, usual: float, repeats: float = 1) -> None:
        self._usual, self._repeats = usual, repeats
        self._steps, self._level = 0, 0.0  # the mean log of info["dt"] over `usual`
        self._warned = False

    def __call__(self, dt: Any, info: Any, real: Array) -> Array | None:
        """One for each copy of the env, or None if the step has the usual length."""
        if dt is not None:
            lengths = self._checked(dt, real)
            if not 1 / FAR < (mean := float(lengths.mean())) / self._usual < FAR:
                self._warn(f"A step has dt={mean:g}, but the agent's dt is {self._usual:g}. Check its unit.")
            return lengths
        if not info or (isinstance(info, Mapping) and "dt" not in info and "final_info" not in info):
            return None
        if len(real) == 1 and isinstance(info, dict) and type(own := info.get("dt")) is float and 0 < own < np.inf:
            return (factor := self._factor(own)) and np.array([own * factor])  # a single env, spared the rest
        stated = [of_step(info, "dt", copy) if real[copy] else None for copy in range(len(real))]
        if not (known := np.array([each is not None for each in stated])).any():
            return None
        lengths = self._checked([self._usual if each is None else each for each in stated], real)
        factor = self._factor(float(lengths[known].mean()))
        return None if factor is None else np.where(known, lengths * factor, self._usual)

    def _checked(self, dt: Any, real: Array) -> Array:
        lengths = finite("dt", dt).reshape(-1)
        if len(lengths) not in (1, len(real)) or (lengths := np.where(real, lengths, self._usual)).min() <= 0:
            raise ValueError(f"dt must be > 0, with one number for the step or for each copy of the env; got {dt!r}")
        return lengths

    def _factor(self, stated: float) -> Any:
        """What turns info["dt"] into the step's length, or None if it is not to be believed.

        A repeating wrapper passes on the info of its last inner step, unless a wrapper around it has mended that.
        """
        self._steps = min(self._steps + 1, REMEMBERED)
        self._level += (math.log(stated / self._usual) - self._level) / self._steps
        # The first steps say little, so the benefit of the doubt goes to the usual case.
        factor = self._repeats if self._level < -math.log(self._repeats) * (0.5 - 0.4 / self._steps) else 1
        if abs(self._level + math.log(factor)) > math.log(FAR):
            self._warn(
                f"info['dt'] is {stated:g}, far from the agent's dt of {self._usual:g}, so it is taken to be in "
                "another unit and is ignored. To use it, state it in the unit of dt."
            )
            return None
        if not 1 / FAR < stated * factor / self._usual < FAR:
            self._warn(f"A step has info['dt']={stated:g}, far from the agent's dt of {self._usual:g}. It is kept.")
        return factor

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(message, DataWarning, stacklevel=1)

    def state(self) -> list[float]:
        return [self._steps, self._level]

    def restore(self, state: list[Any]) -> None:
        self._steps, self._level = state
