"""From the results of `env.step` to rows of a buffer."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from ctrl_agents.core.env_info import Problem
from ctrl_agents.core.spaces import observation_rows, share_memory
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.episodes import Episodes
from ctrl_agents.data.intervals import Intervals
from ctrl_agents.data.step_info import masks_in, of_copy, step_costs
from ctrl_agents.data.transitions import flags
from ctrl_envs.actions import action_rows
from ctrl_envs.checks import Array, finite

RECENT = 200  # rows
MOST_LEAPS = 0.2  # beyond this share of far starts the rows are independent, and a near one is chance


class Step(NamedTuple):
    """One checked step, with a row for each copy of the env."""

    obs: Array
    action: Array
    next_obs: Array
    dt: Array | None  # None where the step has the usual length
    ended: Array
    real: Array  # False where the step was only a vector env's reset
    row: Array  # where each went in the buffer, counted from its first row ever
    cost: Array | None = None
    allowed: Array | None = None  # the actions at the observations that the env returned

    def ending(self, copies: Array) -> "Step":
        return self._replace(ended=self.ended | copies)


class Recorder:
    """Checks steps of a single or vector env, and stores those that are true transitions."""

    def __init__(self, buffer: ReplayBuffer, problem: Problem, *, needs_cost: bool = False) -> None:
        self._needs_cost = needs_cost
        self._buffer, self.mode = buffer, problem.autoreset_mode
        self._observation_space, self._action_space = problem.observation_space, problem.action_space
        self._intervals = Intervals(buffer.dt, problem.repeats)
        self._is_cut, self._leaps = False, 0.0  # the second is the recent share of starts that were far away
        self.episodes = Episodes()
        self._last: Step | None = None

    @property
    def copies(self) -> int:
        """Of the env, in the last step."""
        return len(self._last.row) if self._last else 1

    @property
    def last_step(self) -> Step | None:
        return self._last

    def cut(self) -> None:
        """The next step begins an episode."""
        self._is_cut = True

    def cut_short(self, copies: Array) -> None:
        """The same for some copies of a vector env."""
        self._last = self._last and self._last.ending(copies)

    def carries_on(self, ended_at: Array, obs: Array) -> Array:
        """Whether each row starts where the last ended. Reading a sensor again changes it by no more than steps do."""
        return (ended_at == obs).all(axis=1) | (self._is_near(ended_at, obs) & (self._leaps < MOST_LEAPS))

    def _is_near(self, ended_at: Array, obs: Array) -> Array:
        largest = self._buffer.largest_recent_step(RECENT + len(obs))
        return np.asarray((np.abs(obs - ended_at) <= 2 * largest + 1e-6 * np.abs(obs)).all(axis=1))

    def starting_rows(self, obs: Any, next_obs: Any, acted_on: Array | None) -> Array:
        """`obs` as rows. If the env has since overwritten its array, the copy that was taken before."""
        if acted_on is not None and isinstance(obs, np.ndarray) and obs.tobytes() == acted_on.tobytes():
            return acted_on  # it has been checked
        rows, last = observation_rows(self._observation_space, obs)[0], self._last
        if not share_memory(obs, next_obs):
            return rows
        if acted_on is not None and acted_on.shape == rows.shape:
            return acted_on
        if last and last.next_obs.shape == rows.shape and not last.ended.any():
            return last.next_obs
        raise ValueError(
            "obs and next_obs are one array, which the env overwrites at each step: copy obs before env.step, or "
            "call act(obs) first"
        )

    def record(
        self,
        before: Array,
        action: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any,
        info: Any,
        dt: Any,
        cost: Any = None,
    ) -> Step:
        """Store one step, after all of it has been checked."""
        after, _ = observation_rows(self._observation_space, next_obs, "next_obs")
        n, buffer = len(before), self._buffer
        if len(after) != n:
            raise ValueError(f"next_obs has {len(after)} rows, but obs has {n}")
        amount = finite("reward", reward).reshape(-1)
        if len(amount) != n:
            raise ValueError(f"reward has {len(amount)} entries, but obs has {n} rows")
        stopped, cut = _step_flags("terminated", terminated, n), _step_flags("truncated", truncated, n)
        ended, action = stopped | cut, action_rows(self._action_space, action, n)
        if self.mode is AutoresetMode.SAME_STEP:
            self._use_final_observations(after, ended, info)
        last = self._last if self._last and len(self._last.row) == n else None
        is_joined = bool(last and last.next_obs.tobytes() == before.tobytes())  # as a rule, and far quicker to find
        joins = real = np.array([True] * n, bool)
        if not is_joined:
            joins = (last.next_obs == before).all(axis=1) if last else ~real
        row = np.arange(buffer.added, buffer.added + n)
        if last and self.mode is AutoresetMode.NEXT_STEP:
            # A caller who reset the env in between starts from somewhere else, and that step is real.
            real = ~(last.ended & joins)
            row = buffer.added + np.cumsum(real) - 1
        cost = step_costs(cost, info, real) if self._needs_cost or cost is not None else None
        allowed = final = masks_in(self._action_space, info, n)
        if allowed is not None and isinstance(info, dict) and "final_info" in info:
            final = masks_in(self._action_space, info["final_info"], allowed)
        dt = self._intervals(dt, info, real)
        if self._is_cut:
            joins, self._is_cut = np.zeros(n, bool), False
        elif last and not is_joined and np.count_nonzero(joins | last.ended) < n:
            self._leaps += 0.05 * (1 - self._is_near(last.next_obs, before)[~last.ended].mean() - self._leaps)
            joins = self.carries_on(last.next_obs, before)
        length = buffer.dt if dt is None else dt
        columns = [before, action, amount / length, after, stopped]
        more = {"dt": dt, "cost_rate": None if cost is None else cost / length, "next_mask": final}
        if self.mode is AutoresetMode.NEXT_STEP:
            columns = [rows[real] for rows in columns]
            more = {name: rows[real] for name, rows in more.items() if rows is not None}
        buffer.write(*columns, **more)
        for copy, outcome in enumerate(zip(amount.tolist(), stopped.tolist(), cut.tolist(), strict=True)):
            if real[copy]:
                self.episodes.add(copy, *outcome)
                if last and joins[copy] and last.real[copy] and not last.ended[copy]:
                    buffer.link(last.row.item(copy), row.item(copy))
        self._last = Step(before, action, after, dt, ended & real, real, row, cost, allowed)
        return self._last

    def _use_final_observations(self, after: Array, ended: Array, info: Any) -> None:
        for copy in np.flatnonzero(ended).tolist():
            if (final := of_copy(info, "final_obs", copy)) is None:
                raise ValueError(
                    "with same-step autoreset, next_obs already belongs to the next episode: pass info, "
                    "which holds the true one"
                )
            after[copy] = observation_rows(self._observation_space, final, "final_obs")[0]

    def state(self) -> dict[str, Any]:
        own = {"cut": self._is_cut, "leaps": self._leaps, "intervals": self._intervals.state()}
        return {"episodes": self.episodes.state(), "last": self._last and self._last._asdict(), **own}

    def restore(self, state: dict[str, Any]) -> None:
        self.episodes.restore(state["episodes"])
        self._last = state["last"] and Step(**state["last"])
        self._is_cut, self._leaps = state.get("cut", False), state.get("leaps", 0.0)
        self._intervals.restore(state.get("intervals", [0, 0.0]))


def _step_flags(name: str, value: Any, n: int) -> Array:
    if isinstance(value, bool | np.bool_) and n == 1:
        return np.array([value])
    return flags(name, np.atleast_1d(value), n)
