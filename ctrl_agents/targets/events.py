"""Terminations and jumps that a step along the flow would run into.

A step of length τ crosses a boundary τ/Δt times as often as a logged row does, and the fitted drift knows of
no boundary. Two records of the data fill that gap.

Walls: where several rows terminated beyond every live value of one state, that value is a wall.

Markers, for all other events: each row that ended or jumped leaves event marks along the path that it would have
followed for the rest of τ, as densely as ordinary rows mark where they arrived. A probe whose nearest marker is an
event mark takes that row's outcome. Behind a boundary there are only event marks; where an event strikes at random,
their share is its probability over τ.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import Rows
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_envs.checks import Array

MARKERS = 30_000
WALL_ROWS = 2
ACTION_WEIGHT = 0.2  # the action counts in the distance, but less than the state


class Events:
    def __init__(self, hyper: Hyperparameters) -> None:
        self._hyper = hyper
        self._markers: dict[str, Array] = {}
        self._walls: list[dict[str, Any]] = []
        self._tree: KDTree | None = None

    def find(self, data: Transitions, drift: Drift, rng: np.random.Generator) -> None:
        scaling, tau = self._hyper.scaling, self._hyper.tau
        jumped = [scaling.jumps((c.next_obs - c.obs) / scaling.obs_scale, c.intervals) for c in data.chunks(65_536)]
        happened = data.terminated | np.concatenate(jumped)
        events, ordinary = np.flatnonzero(happened & ~self._find_walls(data)), np.flatnonzero(~happened)
        copies = np.maximum(tau / data.intervals[events] - 1, 0)
        share = min(1.0, MARKERS / (len(ordinary) + copies.sum() + 1))
        event_marks = np.repeat(events, (share * copies + rng.random(len(events))).astype(int))
        if not len(event_marks):
            self._set_markers({})
            return
        plain = scaling.rows(data[rng.choice(ordinary, int(share * len(ordinary)), replace=False)])
        rows = scaling.rows(data[event_marks])
        dt, velocity = rows.dt[:, None], drift(rows.obs, rows.action)
        surprise = rows.step - dt * velocity
        ahead = dt + rng.random(dt.shape) * (tau - dt)
        places = rows.obs + ahead * velocity + np.sqrt(ahead / dt) * surprise * ~rows.jump[:, None]
        points = np.vstack([self._points(places, rows.action), self._points(plain.obs + plain.step, plain.action)])
        self._set_markers(
            {"points": points, "ends": rows.terminated, "leap": surprise, "rate": rows.rate, "dt": rows.dt}
        )

    def _find_walls(self, data: Transitions) -> Array:
        """Returns which rows they explain. The wall that explains most is taken first."""
        self._walls, explained, ended = [], np.zeros(len(data), bool), np.flatnonzero(data.terminated)
        if not 0 < len(ended) < len(data):
            return explained
        scaling, d = self._hyper.scaling, data.obs.shape[1]
        live = np.ascontiguousarray(data.next_obs[~data.terminated].T)
        edges = np.concatenate([scaling.obs(live.max(axis=1)), -scaling.obs(live.min(axis=1))])
        arrived = scaling.obs(data.next_obs[ended])
        beyond = np.hstack([arrived, -arrived]) > edges
        while beyond.sum(axis=0).max() >= WALL_ROWS:
            side = int(beyond.sum(axis=0).argmax())
            rows = ended[beyond[:, side]]
            outcome = {"rate": float(data.reward_rate[rows].mean()), "dt": float(data.intervals[rows].mean())}
            self._walls.append({"axis": side % d, "sign": 1 if side < d else -1, "edge": float(edges[side]), **outcome})
            explained[rows] = True
            beyond &= ~beyond[:, [side]]
        return explained

    def _points(self, obs: Array, action: Array) -> Array:
        return np.hstack([obs, ACTION_WEIGHT * self._hyper.scaling.action_inputs(action)])

    def apply(self, rows: Rows, probes: Array, weights: Array, earned: Array) -> Array:
        """Move the probes that jump and drop those that end, in place. Returns what each row then earns."""
        for k in range(probes.shape[1]):
            probe, weight = probes[:, k], weights[:, k]
            for wall in self._walls:
                hit = np.flatnonzero(wall["sign"] * probe[:, wall["axis"]] > wall["edge"])
                earned[hit] += weight[hit] * self._extra(rows.rate[hit], wall["rate"], wall["dt"], True)
                weight[hit] = 0.0
            if self._tree is not None:
                nearest = self._tree.query(self._points(probe, rows.action), eps=0.5)[1]
                hit = np.flatnonzero(nearest < len(self._markers["ends"]))  # event marks come first
                ends, leap, rate, dt = (self._markers[name][nearest[hit]] for name in ("ends", "leap", "rate", "dt"))
                earned[hit] += weight[hit] * self._extra(rows.rate[hit], rate, dt, ends)
                probe[hit] += leap * ~ends[:, None]
                weight[hit] *= ~ends
        return earned

    def _extra(self, rate: Array, event_rate: Array | float, dt: Array | float, ends: Array | bool) -> Array:
        """The event's own step may pay a lump sum. An ending comes half way through τ, on average."""
        return dt * (event_rate - rate) - ends * 0.5 * (self._hyper.tau - dt) * rate

    def _set_markers(self, markers: dict[str, Array]) -> None:
        self._markers = markers
        self._tree = KDTree(markers["points"], balanced_tree=False) if markers else None

    def state(self) -> dict[str, Any]:
        return {"walls": self._walls, "markers": self._markers}

    def restore(self, state: dict[str, Any]) -> None:
        self._walls = state.get("walls", [])
        self._set_markers(state.get("markers", {}))
