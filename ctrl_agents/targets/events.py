"""Terminations and jumps that a step along the flow would run into.

A step of length τ crosses a boundary τ/Δt times as often as a logged row does, and the fitted drift knows of
no boundary. So each row that ended or jumped leaves markers along the path that it would have followed for
the rest of τ, as densely as ordinary rows mark where they arrived. A probe whose nearest marker is such a
ghost takes that row's outcome. Behind a wall there are only ghosts; where an event strikes at random, the
share of ghosts is its probability over τ.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.plan import Plan
from ctrl_agents.scaling import Rows
from ctrl_agents.targets.drift import Drift
from ctrl_envs.checks import Array

MARKERS = 30_000
ACTION_WEIGHT = 0.2  # the action counts in the distance, but less than the state


class Events:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._markers: dict[str, Array] = {}
        self._tree: KDTree | None = None

    def find(self, data: Transitions, drift: Drift, rng: np.random.Generator) -> None:
        scaling, tau = self._plan.scaling, self._plan.tau
        jumped = [scaling.jumps((c.next_obs - c.obs) / scaling.obs_scale, c.intervals) for c in data.chunks(65_536)]
        happened = data.terminated | np.concatenate(jumped)
        events, ordinary = np.flatnonzero(happened), np.flatnonzero(~happened)
        copies = np.maximum(tau / data.intervals[events] - 1, 0)
        share = min(1.0, MARKERS / (len(ordinary) + copies.sum() + 1))
        ghosts = np.repeat(events, (share * copies + rng.random(len(events))).astype(int))
        if not len(ghosts):
            self.restore({})
            return
        plain = scaling.rows(data[rng.choice(ordinary, int(share * len(ordinary)), replace=False)])
        rows = scaling.rows(data[ghosts])
        dt, velocity = rows.dt[:, None], drift(rows.obs, rows.action)
        surprise = rows.step - dt * velocity
        ahead = dt + rng.random(dt.shape) * (tau - dt)
        places = rows.obs + ahead * velocity + np.sqrt(ahead / dt) * surprise * ~rows.jump[:, None]
        points = np.vstack([self._points(places, rows.action), self._points(plain.obs + plain.step, plain.action)])
        self.restore({"points": points, "ends": rows.terminated, "leap": surprise, "rate": rows.rate, "dt": rows.dt})

    def _points(self, obs: Array, action: Array) -> Array:
        return np.hstack([obs, ACTION_WEIGHT * self._plan.scaling.action_inputs(action)])

    def apply(self, rows: Rows, probes: Array, weights: Array, earned: Array) -> Array:
        """Move the probes that jump and drop those that end, in place. Returns what each row then earns."""
        if self._tree is None:
            return earned
        markers, tau = self._markers, self._plan.tau
        for k in range(probes.shape[1]):
            nearest = self._tree.query(self._points(probes[:, k], rows.action), eps=0.5)[1]
            hit = np.flatnonzero(nearest < len(markers["ends"]))  # ghosts come first
            ghost = nearest[hit]
            ends, dt = markers["ends"][ghost], markers["dt"][ghost]
            # The event's own step may pay a lump sum. An ending comes half way through, on average.
            lump = dt * (markers["rate"][ghost] - rows.rate[hit])
            earned[hit] += weights[hit, k] * (lump - ends * 0.5 * (tau - dt) * rows.rate[hit])
            probes[hit, k] += markers["leap"][ghost] * ~ends[:, None]
            weights[hit, k] *= ~ends
        return earned

    def state(self) -> dict[str, Any]:
        return self._markers

    def restore(self, state: dict[str, Any]) -> None:
        self._markers = state
        self._tree = KDTree(state["points"], balanced_tree=False) if state else None
