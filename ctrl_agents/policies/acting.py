"""The acting side of an agent: the greedy policy, with its memory, and with or without exploration."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ctrl_agents.core.spaces import env_actions
from ctrl_agents.data.recorder import Step
from ctrl_agents.errors import DataWarning
from ctrl_agents.memory.base import Memory
from ctrl_agents.memory.observer import Observer
from ctrl_agents.policies.exploration import Explorer
from ctrl_agents.policies.q_function import QFunction
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.progress import Progress
from ctrl_envs.actions import action_rows
from ctrl_envs.checks import Array, finite

Continuity = Callable[[Array, Array], Array]  # whether each observation carries on from where the last step ended
STARTING: Any = object()  # in the place of a memory, from `reset(action=)` until the next step


class Acting:
    """`playing` and `predicting` are separate streams, so that `predict` changes nothing that is played."""

    def __init__(
        self,
        q: QFunction,
        progress: Progress,
        builder: Builder,
        playing: np.random.Generator,
        predicting: np.random.Generator,
    ) -> None:
        self._q, self._progress, self._builder = q, progress, builder
        self._playing, self._predicting, self._dt = playing, predicting, q.dt
        self._memory: Memory | None = None  # the one that `_state` belongs to
        self._carries_on: Continuity | None = None
        self._state: Array | None = None  # the memory's, at the last observation
        self._held: Array | None = None  # the action since then, which `observed` may still correct
        self._step: Step | None = None  # observed since the last action
        self._acted_on: tuple[Any, Array] | None = None  # the last action's observation, and a copy of it

    @cached_property
    def _explorer(self) -> Explorer:
        return Explorer(self._q.action_space, self._q.dt, self._playing)

    @property
    def _may_explore(self) -> bool:
        """A check holds for the greedy policy alone."""
        return self._progress.check is None or "exploration" in self._builder.given

    @property
    def exploration_rate(self) -> float:
        if not (learner := self._progress.learner):
            return 1.0
        if not self._may_explore:
            return 0.0
        if learner.hyper.observer:  # it has no schedule
            return learner.options.exploration or 0.0
        final = learner.options.exploration or 0.0
        return final if learner.explores else self._progress.schedule.exploration_rate(self._progress.updates, final)

    def act(self, obs: Any, deterministic: bool) -> Any:
        rows, single = self._q.rows(obs)
        inputs, self._acted_on = self._recall(rows), (obs, rows)
        if deterministic or not self._may_explore:
            action = self._q.greedy(inputs)
        else:
            explorer, learner = self._explorer, self._progress.learner
            explorer.dt = self._dt
            action = self._explore(explorer, inputs, learner.hyper.stride) if learner else explorer.wander(len(rows))
        action = env_actions(self._q.action_space, action)
        self._held = action.copy()
        return action[0] if single else action

    def predict(self, obs: Any, state: Any, episode_start: Any, deterministic: bool, dt: Any) -> tuple[Array, Any]:
        rows, single = self._q.rows(obs)
        if dt is not None and ((dt := finite("dt", dt)).size not in (1, len(rows)) or dt.min() <= 0):
            raise ValueError(f"dt must be > 0, with one number in all or for each observation; got {dt}")
        state, inputs = self._q.recall(rows, state, episode_start, dt)
        if deterministic or not self._may_explore:
            action = self._q.greedy(inputs)
        else:
            explorer = Explorer(self._q.action_space, self._q.dt, self._predicting)
            action = (
                self._explore(explorer, inputs, self._q.dt) if self._progress.learner else explorer.uniform(len(rows))
            )
        action = env_actions(self._q.action_space, action)
        return (action[0, ...] if single else action), self._holding(state, action)

    def _recall(self, rows: Array) -> Array:
        """Move `act`'s own memory on. An episode begins where one ended, or where the env is far from where it was.

        A tracking controller goes by the first alone, since a plant does not leap and its integral action must last.
        """
        step, self._step = self._step, None
        if not (memory := self._q.memory):
            return rows
        state, fresh, dt = self._current_state(memory, rows), None, None
        if state is not None and step and len(step.obs) == len(rows):
            stopped, dt = step.ended | ~step.real, step.dt
            if self._carries_on and not isinstance(memory, Observer) and np.count_nonzero(step.next_obs != rows):
                stopped = stopped | ~self._carries_on(step.next_obs, rows)
            fresh = stopped if np.count_nonzero(stopped) else None
        self._state, inputs = self._q.advance(memory, rows, state, fresh, dt)
        self._held = None
        return inputs

    def _current_state(self, memory: Memory, rows: Array) -> Array | None:
        """After a new fit, a tracking controller takes over from the last action. Any other memory begins afresh."""
        if memory is not self._memory:
            keeps = isinstance(memory, Observer) or self._memory is STARTING
            self._memory, self._state = memory, None
            if keeps and self._held is not None and len(self._held) in (1, len(rows)):
                held = self._held.reshape(len(self._held), -1).astype(np.float64)
                return self._q.taking_over(memory, rows, np.broadcast_to(held, (len(rows), held.shape[1])))
        state = self._state
        return None if state is None or len(state) != len(rows) else self._holding(state, self._held)

    def _holding(self, state: Array | None, action: Array | None) -> Array | None:
        memory = self._q.memory
        if memory is None or state is None or action is None:
            return state
        return memory.write(state, action.astype(np.float64, copy=False))

    def _explore(self, explorer: Explorer, inputs: Array, stride: float) -> Array:
        learner = self._progress.trained()
        scaling, share = learner.hyper.scaling, self.exploration_rate
        if not learner.explores or learner.options.exploration == 0:
            return explorer.perturb(self._q.greedy(inputs), share, stride, scaling.action_scale)
        drawn = learner.sample_rows(learner.inputs(inputs), explorer.held_noise(len(inputs), stride))
        return explorer.with_bursts(scaling.user_action(drawn), share, stride)

    def copy_of(self, obs: Any) -> Array | None:
        """The rows that `obs` held when it was last acted on, if it was."""
        return self._acted_on[1] if self._acted_on and self._acted_on[0] is obs else None

    def observed(self, step: Step, carries_on: Continuity) -> None:
        """The memory follows what really happened, whoever chose the action."""
        if self._acted_on is None and self._q.memory:
            self._recall(step.obs)
        if self._state is None or len(self._state) == len(step.obs):
            self._held = step.action
        self._step, self._acted_on, self._carries_on = step, None, carries_on
        self._dt = self._q.dt if step.dt is None else float(step.dt.sum()) / len(step.dt)

    def reset(self, action: Any = None) -> None:
        held, space = None, self._q.action_space
        if action is not None:
            copies = max(1, np.size(action) // math.prod(space.shape or (1,)))
            held = action_rows(space, action, copies, bounded=False)
            if self._progress.learner and not self._q.memory:
                message = "This policy has no memory, so it cannot start from an action. Fit it with tracking=True."
                warnings.warn(message, DataWarning, stacklevel=3)
        self._state = self._step = self._acted_on = None
        self._held, self._memory = held, None if held is None else STARTING

    def state(self) -> dict[str, Any]:
        """Of the episode under way."""
        is_current = self._memory is not None and self._memory is self._q.memory
        return {
            "memory": self._holding(self._state, self._held) if is_current else None,
            "step": self._step and self._step._asdict(),
            "dt": self._dt,
            "held": None if is_current else self._held,
            "starting": self._memory is STARTING,
        }

    def restore(self, state: dict[str, Any], carries_on: Continuity | None) -> None:
        self._state, self._held, self._dt = state["memory"], state.get("held"), state["dt"]
        self._memory = STARTING if state.get("starting") else None if self._state is None else self._q.memory
        self._step, self._carries_on = state["step"] and Step(**state["step"]), carries_on

    def explorer_state(self) -> dict[str, Any] | None:
        return self._explorer.state() if "_explorer" in vars(self) else None

    def restore_explorer(self, state: dict[str, Any] | None) -> None:
        if state:
            self._explorer.restore(state)
