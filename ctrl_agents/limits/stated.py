"""The limits that the user states, and what some episodes did about them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Box

from ctrl_agents.core.options import LIMITS, Options
from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import Array

RARE = 0.01  # the share of the time beyond a limit on the state that still counts as keeping it


class Trial(NamedTuple):
    """One row for each episode, and for margins one column for each limit on the state."""

    cost: Array
    first_margin: Array
    least_margin: Array
    time: Array
    time_beyond: Array

    @classmethod
    def starting(cls, margins: Array) -> Self:
        return cls(np.zeros(len(margins)), margins.copy(), margins.copy(), *np.zeros((2, len(margins))))

    def add(self, margins: Array, cost: Any, dt: Any) -> None:
        """One step of each episode, in place. An episode that is over has a `dt` of 0."""
        dt = np.broadcast_to(dt, len(margins))
        np.minimum(self.least_margin, margins, out=self.least_margin, where=dt[:, None] > 0)
        self.cost[:] += cost
        self.time[:] += dt
        self.time_beyond[:] += dt * (margins < 0).any(axis=1)

    @classmethod
    def joined(cls, trials: "list[Trial]") -> Self:
        return cls(*map(np.concatenate, zip(*trials, strict=True)))

    def take(self, index: Array | slice) -> "Trial":
        return Trial(*(column[index] for column in self))

    @property
    def share_beyond(self) -> float:
        return float(self.time_beyond.sum() / max(self.time.sum(), 1e-300))

    def measures(self, *, with_cost: bool) -> dict[str, float]:
        found = {"cost": float(self.cost.mean())} if with_cost else {}
        if self.least_margin.size:
            found |= {"breaches": float((self.least_margin < 0).any(axis=1).mean()), "time_beyond": self.share_beyond}
        return found


@dataclass(frozen=True)
class Limits:
    """Each limit on the state is one entry of `columns`, `signs` and `values`. A lower limit has the sign 1."""

    cost: float | None
    rate: Array | None
    columns: Array
    signs: Array
    values: Array

    @classmethod
    def of(cls, options: Options, states: int, space: ActionSpace) -> Self:
        named = [name for name in LIMITS if getattr(options, name) is not None]
        if named and options.head == "linear" and not options.tracking:
            raise ValueError(f"a linear head cannot keep {named[0]}: use a network, or tracking=True")
        if options.tracking and options.cost_limit is not None:
            raise ValueError("a tracking controller cannot keep cost_limit: use action_rate, or a network")
        if options.action_rate is not None and not isinstance(space, Box):
            raise ValueError("action_rate needs Box actions; with Discrete ones, mask those that are out of reach")
        low, high = (
            _spread("obs_low", options.obs_low, -np.inf, states, "observations"),
            _spread("obs_high", options.obs_high, np.inf, states, "observations"),
        )
        if (crossed := np.flatnonzero(low >= high)).size:
            raise ValueError(f"obs_low must be below obs_high, but is not for observation {crossed[0]}")
        rate = None
        if isinstance(space, Box) and options.action_rate is not None:
            rate = _spread("action_rate", options.action_rate, np.inf, space.low.size, "actions")
            if np.isinf(np.minimum(rate, (space.high - space.low).ravel())).any():
                raise ValueError("action_rate must be finite for an action that has no bounds")
        side, columns = np.nonzero(np.isfinite([low, high]))
        return cls(options.cost_limit, rate, columns, 1.0 - 2 * side, np.array([low, high])[side, columns])

    def __bool__(self) -> bool:
        return self.are_priced or self.rate is not None

    @property
    def are_priced(self) -> bool:
        return self.cost is not None or bool(len(self.columns))

    def margins(self, obs: Array) -> Array:
        """How far inside each limit on the state, (n, limits)."""
        return self.signs * (obs[:, self.columns] - self.values)

    def excess(self, trial: Trial) -> float:
        """By how many times the worst limit is exceeded, less 1. They are all kept if this is at most 0."""
        cost = -1.0 if self.cost is None else (trial.cost.mean() - self.cost) / max(self.cost, 1e-3)
        return float(max(cost, trial.share_beyond / RARE - 1))

    def broken(self, trial: Trial) -> list[str]:
        """In plain words, each limit that these episodes did not keep."""
        found = []
        if self.cost is not None and self.excess(trial._replace(time_beyond=0 * trial.time)) > 0:
            found.append(f"an episode costs {trial.cost.mean():.4g}, above the limit of {self.cost:g}")
        if trial.share_beyond > RARE:
            worst = int((trial.least_margin < 0).mean(axis=0).argmax())
            found.append(
                f"observation {self.columns[worst]} is {'below' if self.signs[worst] > 0 else 'above'} its limit of "
                f"{self.values[worst]:g} for {trial.share_beyond:.1%} of the time"
            )
        return found


def _spread(name: str, given: Any, absent: float, width: int, what: str) -> Array:
    values = np.array(absent if given is None else given, np.float64).ravel()
    if len(values) not in (1, width):
        raise ValueError(f"{name} needs one number for each of the {width} {what}, got {len(values)}")
    return np.array(np.broadcast_to(values, width))
