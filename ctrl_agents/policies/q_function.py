"""The reading side of an agent: greedy actions and values, in the user's units."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, flatdim

from ctrl_agents.control.state_space import StateSpace
from ctrl_agents.core.spaces import observation_rows
from ctrl_agents.learners.base import CHUNK
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.maths.residual import change_kappa
from ctrl_agents.memory.base import Memory
from ctrl_agents.memory.observer import Observer
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.training.progress import Progress
from ctrl_envs.actions import ActionSpace, action_rows, all_actions
from ctrl_envs.checks import Array, finite


class QFunction:
    """Until there is a learner, Q is 0 and the greedy action is the first or the middle one."""

    def __init__(
        self, observation_space: gym.Space, action_space: ActionSpace, dt: float, progress: Progress, rate: Array | None
    ) -> None:
        self._first_memory = (
            RateLimit.of(rate, action_space) if rate is not None and isinstance(action_space, Box) else None
        )
        self._observation_space, self.action_space, self.dt, self._progress = (
            observation_space,
            action_space,
            dt,
            progress,
        )

    @property
    def memory(self) -> Memory | None:
        return learner.memory if (learner := self._progress.learner) else self._first_memory

    @property
    def observer(self) -> Observer | None:
        return learner.hyper.observer if (learner := self._progress.learner) else None

    def rows(self, obs: Any) -> tuple[Array, bool]:
        self._progress.require_healthy()
        return observation_rows(self._observation_space, obs)

    def recall(self, rows: Array, state: Any, fresh: Any = None, dt: Any = None) -> tuple[Array | None, Array]:
        """The memory's state after these observations, and the learner's inputs. `fresh` marks new episodes."""
        if not (memory := self.memory):
            return None, rows
        if state is not None:
            if (state := finite("state", state)).size != len(rows) * memory.size:
                raise ValueError(
                    f"state has shape {state.shape}, but {len(rows)} observation(s) need {(len(rows), memory.size)}"
                )
            state = state.reshape(len(rows), -1)
        if fresh is not None:
            fresh = np.broadcast_to(np.asarray(fresh, bool).ravel(), len(rows))
        return self.advance(memory, rows, state, fresh, dt)

    def advance(
        self, memory: Memory, rows: Array, state: Array | None, fresh: Array | None, dt: Array | None
    ) -> tuple[Array, Array]:
        """`recall` for arguments that are known to be sound."""
        if state is None:
            state = np.zeros((len(rows), memory.size))
        elif fresh is not None:
            state = np.where(fresh[:, None], 0.0, state)
        return memory.read(state, rows, self.dt if dt is None else dt)

    def greedy(self, inputs: Array, allowed: Array | None = None) -> Array:
        """Under a rate limit, this is still to go through the memory's `action`."""
        space = self.action_space
        if learner := self._progress.learner:
            scaling = learner.hyper.scaling
            if allowed is not None:
                return scaling.user_action(
                    np.where(allowed, learner.preferences(learner.inputs(inputs)), -np.inf).argmax(1)
                )
            action = scaling.user_action(learner.greedy_rows(learner.inputs(inputs)))
            if not scaling.choices and math.isnan(action.sum()):
                raise ValueError("obs is so far beyond the data that Q overflows there")
            return action
        if not isinstance(space, Box):
            return all_actions(space)[np.zeros(len(inputs), int) if allowed is None else allowed.argmax(axis=1)]
        middle = space.low / 2 + space.high / 2 if space.is_bounded() else np.clip(0.0, space.low, space.high)
        return np.tile(middle.ravel().astype(np.float64), (len(inputs), 1))

    def value(self, obs: Any, state: Any) -> Array:
        rows, single = self.rows(obs)
        values = np.zeros(len(rows))
        if learner := self._progress.learner:
            values = learner.user_values(self.recall(rows, state)[1])
        return values[0, ...] if single else values

    def q_values(self, obs: Any, action: Any, state: Any) -> Array:
        rows, single = self.rows(obs)
        space, inputs = self.action_space, self.recall(rows, state)[1]
        if action is not None:
            action = action_rows(space, action, len(rows))
            if isinstance(limit := self.memory, RateLimit) and limit.fed:  # one out of reach stands for the nearest
                action = limit.place(inputs[:, -action.shape[1] :], self.dt, action).clip(-1, 1)
            q = self._q(inputs, action)
        elif isinstance(space, Box):
            raise ValueError("q_values needs an action when the action space is a Box")
        else:
            q = np.stack([self._q(inputs, np.repeat([each], len(rows), axis=0)) for each in all_actions(space)], axis=1)
        return q[0, ...] if single else q

    @torch.no_grad()
    def _q(self, inputs: Array, action: Array) -> Array:
        if not (learner := self._progress.learner):
            return np.zeros(len(inputs))
        units, parts = learner.units, []
        columns = learner.inputs(inputs), learner.hyper.scaling.action(action)
        for obs, taken in zip(*(units.tensor(column).split(CHUNK) for column in columns), strict=True):
            q = learner.q(obs, taken)
            if learner.target.kappa:
                q = change_kappa(q, learner.value(obs), learner.target.kappa, learner.hyper.beta)
            parts.append(q)
        return units.user_values(torch.cat(parts))

    def linear_policy(self) -> tuple[Array, Array]:
        if self.memory:
            raise ValueError("a policy with memory has no static gain: state_space() gives a linear one's matrices")
        return self._linear().gain()

    def state_space(self) -> StateSpace:
        return self._linear().state_space(flatdim(self._observation_space), self.dt)

    def _linear(self) -> LinearLearner:
        self._progress.require_healthy()
        if not isinstance(learner := self._progress.learner, LinearLearner):
            raise ValueError("only a trained head='linear' with the default basis and Box actions has a linear policy")
        return learner

    def aim_at(self, set_points: Any) -> None:
        if not (observer := self.observer) or observer.set_points is None:
            raise ValueError("only an agent that was fitted with tracking=True has set points that can change")
        observer.aim_at(set_points)

    def taking_over(self, memory: Memory, rows: Array, action: Array) -> Array:
        """The state of a memory that takes over from `action`.

        A tracking controller is given the load under which it would go on with that very action, and finds the true
        one at its usual pace.
        """
        if not self.observer:
            return memory.settled(rows, action)
        gain, offset = self._linear().gain()

        def wanted(held: Array) -> Array:
            return offset - memory.read(memory.settled(rows, held), rows, self.dt)[1] @ gain.T

        slopes = np.array([(wanted(action + shift) - wanted(action))[0] for shift in np.eye(action.shape[1])])
        state = memory.settled(rows, action + (action - wanted(action)) @ np.linalg.pinv(slopes, 1e-6))
        return memory.from_action(state, action) if isinstance(memory, RateLimit) else state
