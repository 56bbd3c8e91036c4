"""A learner's policy on a log that is run again, as the judges try it."""

import numpy as np
import torch

from ctrl_agents.analysis.running_log import disturbances
from ctrl_agents.analysis.scaling import SAMPLE, Scaling
from ctrl_agents.control.verdict import JUDGING, Act, Evidence, Verdict, judge
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.dynamics.rerun import Rerun
from ctrl_agents.forms.cautious.rules import filter_times
from ctrl_agents.heads.stack import Training
from ctrl_agents.learners.base import Learner
from ctrl_agents.limits.stated import Limits
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.checks import Array

MOST_ROWS = 200_000
FULL_MODEL = 3000  # updates
MODELS_RATIO = 2  # its filters lie closer than a policy's: what they miss of the past is put down to the feedback


class OnPaths:
    """Fits a model of the log. `inputs` holds what the learner would have been given at each of its steps."""

    def __init__(self, learner: Learner, data: Transitions, rng: np.random.Generator, steps: int | None = None) -> None:
        self._learner, self._memory, hyper = learner, learner.hyper.memory, learner.hyper
        self.limits = Limits.of(learner.options, data.obs.shape[1], learner.space)
        data = data if self.limits.cost is not None else data.with_columns(cost_rate=None)
        is_limited = isinstance(self._memory, RateLimit)  # then the learner's actions are not those of the log
        self._scaling = Scaling.of(data.subset(SAMPLE, rng), learner.space) if is_limited else hyper.scaling
        log = CoarseLog.of(data, self._scaling, hyper.tau, 1 / hyper.beta)
        effort = float(np.clip((steps or FULL_MODEL) / FULL_MODEL, 0.1, 1))  # a rougher model's members disagree more
        times = filter_times(hyper.stride, 1 / hyper.beta, MODELS_RATIO)
        training = Training(rng, learner.units.like.float(), effort)
        with torch.no_grad():
            self.rerun = Rerun(data, log, self._scaling, disturbances(data), times, bool(hyper.filters), training)
        self.inputs = hyper.remembered(data).obs[log.first].astype(np.float64)

    def greedy(self, obs: Array, allowed: Array | None) -> Array:
        if allowed is None:
            return self._learner.greedy_rows(obs)
        return np.asarray(np.where(allowed, self._learner.preferences(obs), -np.inf).argmax(axis=1))

    def applied(self, inputs: Array, chosen: Array, dt: Array) -> tuple[Array, Array]:
        """The learner's own scaled action as the model takes it, and in the user's units at the end of the step."""
        own, limit = self._learner.hyper.scaling, self._memory
        if not isinstance(limit, RateLimit) or limit.span is None:
            return own.action_inputs(chosen), own.user_action(chosen).astype(float)
        action, last = limit.action(limit.state_of(inputs, dt), own.user_action(chosen)), inputs[:, -chosen.shape[1] :]
        on_the_way = (np.minimum(limit.span, dt[:, None]) - own.dt).clip(0) / dt[:, None]
        return self._scaling.action(action + on_the_way * (last - action) / 2), action

    def moved_on(self, inputs: Array, action: Array, obs: Array, dt: Array) -> Array:
        """The learner's next inputs."""
        memory = self._memory
        return memory.read(memory.write(memory.state_of(inputs), action), obs, dt)[1] if memory else obs

    def policy(self, steps: Array, obs: Array | None = None) -> Act:
        """For each judge's paths from these steps, with `obs` in place of their own observations."""
        inputs, held = np.tile(self.inputs[steps], (JUDGING, 1)), None
        if obs is not None:
            inputs[:, : obs.shape[1]] = np.tile(obs, (JUDGING, 1))

        def act(seen: Array, dt: Array, allowed: Array | None) -> Array:
            nonlocal inputs, held
            inputs = inputs if held is None else self.moved_on(inputs, held, seen, dt)
            action, held = self.applied(inputs, self.greedy(self._learner.inputs(inputs), allowed), dt)
            return action

        return act

    def _to_user(self, action: Array) -> Array:
        action = action.argmax(axis=1) if self._scaling.choices else action
        return self._scaling.user_action(action).reshape(len(action), -1)

    @torch.no_grad()
    def evidence(self) -> Evidence:
        return judge(self.rerun, self.policy, self.limits, self._to_user)


def verdict_on(learner: Learner, data: Transitions, rng: np.random.Generator, steps: int) -> Verdict:
    """On a policy that was fitted in another way, and is handed over as it is."""
    evidence = OnPaths(learner, data.stretches(MOST_ROWS), rng, steps).evidence()
    if evidence.shows_gain:
        return evidence.verdict("improved")
    reason = "it may be worse" if evidence.is_supported else "it goes where the log says little"
    return evidence.verdict("unproven", f"{reason}: form='cautious' keeps to what the log supports")
