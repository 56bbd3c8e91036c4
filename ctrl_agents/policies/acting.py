"""The acting side of an agent: the greedy policy, with its memory, and with or without exploration."""

from typing import Any

import numpy as np

from ctrl_agents.core.spaces import env_actions
from ctrl_agents.data.recorder import Step
from ctrl_agents.policies.exploration import Explorer
from ctrl_agents.policies.q_function import QFunction
from ctrl_agents.training.progress import Progress
from ctrl_envs.checks import Array, finite


class Acting:
    """`playing` and `predicting` are separate streams, so that `predict` changes nothing that is played."""

    def __init__(
        self, q: QFunction, progress: Progress, playing: np.random.Generator, predicting: np.random.Generator
    ) -> None:
        self._q, self._progress, self._predicting = q, progress, predicting
        self._explorer = Explorer(q.action_space, q.dt, playing)
        self._state: Array | None = None  # the memory's, at the last observation
        self._held: Array | None = None  # the action since then, which `observed` may still correct
        self._step: Step | None = None  # observed since the last action
        self._acted_on: tuple[Any, Array] | None = None  # the last action's observation, and a copy of it

    @property
    def exploration_rate(self) -> float:
        if not (learner := self._progress.learner):
            return 1.0
        final = learner.options.exploration or 0.0
        return final if learner.explores else self._progress.schedule.exploration_rate(self._progress.updates, final)

    def act(self, obs: Any, deterministic: bool) -> Any:
        rows, single = self._q.rows(obs)
        inputs, self._acted_on = self._recall(rows), (obs, rows)
        if deterministic:
            action = self._q.greedy(inputs)
        elif learner := self._progress.learner:
            action = self._explore(self._explorer, inputs, learner.hyper.stride)
        else:
            action = self._explorer.wander(len(rows))
        action = env_actions(self._q.action_space, action)
        self._held = action.copy()
        return action[0] if single else action

    def predict(self, obs: Any, state: Any, episode_start: Any, deterministic: bool, dt: Any) -> tuple[Array, Any]:
        rows, single = self._q.rows(obs)
        if dt is not None and ((dt := finite("dt", dt)).size not in (1, len(rows)) or dt.min() <= 0):
            raise ValueError(f"dt must be > 0, with one number in all or for each observation; got {dt}")
        state, inputs = self._q.recall(rows, state, episode_start, dt)
        if deterministic:
            action = self._q.greedy(inputs)
        else:
            explorer = Explorer(self._q.action_space, self._q.dt, self._predicting)
            action = (
                self._explore(explorer, inputs, self._q.dt) if self._progress.learner else explorer.uniform(len(rows))
            )
        action = env_actions(self._q.action_space, action)
        return (action[0, ...] if single else action), self._holding(state, action)

    def _recall(self, rows: Array) -> Array:
        """Move `act`'s own memory on. An episode begins where one ended, or where the env is not where it was left."""
        step, self._step = self._step, None
        if not (memory := self._q.memory):
            return rows
        state, fresh, dt = self._holding(self._state, self._held), None, None
        if state is None or len(state) != len(rows):
            state = None
        elif step and len(step.obs) == len(rows):
            moved, stopped, dt = step.next_obs != rows, step.ended | ~step.real, step.dt
            if np.count_nonzero(moved) or np.count_nonzero(stopped):
                fresh = stopped | moved.any(axis=1)
        self._state, inputs = self._q.advance(memory, rows, state, fresh, dt)
        self._held = None
        return inputs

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

    def observed(self, step: Step) -> None:
        """The memory follows what really happened, whoever chose the action."""
        if self._q.memory:
            if self._acted_on is None:
                self._recall(step.obs)
            if self._state is not None and len(self._state) == len(step.obs):
                self._held = step.action
        self._step, self._acted_on = step, None
        self._explorer.dt = self._q.dt if step.dt is None else float(step.dt.sum()) / len(step.dt)

    def reset(self) -> None:
        self._state = self._held = self._step = self._acted_on = None

    def state(self) -> dict[str, Any]:
        """Of the episode under way."""
        memory = self._holding(self._state, self._held)
        return {"memory": memory, "step": self._step and self._step._asdict(), "dt": self._explorer.dt}

    def restore(self, state: dict[str, Any]) -> None:
        self._state, self._held, self._explorer.dt = state["memory"], None, state["dt"]
        self._step = state["step"] and Step(**state["step"])

    @property
    def explorer(self) -> Explorer:
        return self._explorer
