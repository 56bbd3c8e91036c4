"""From an agent's arguments and its first data to a trainer, by way of a form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box

from ctrl_agents.analysis import head_choice
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core.options import ADJUSTABLE, MLP_ONLY, Options, checked, resolve
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.forms.base import Brief
from ctrl_agents.forms.choice import FORMS, choose_form
from ctrl_agents.heads.bases import UserBasis, lay_out
from ctrl_agents.heads.network import NetworkFactory
from ctrl_agents.heads.units import Units
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.limits.prices import Prices
from ctrl_agents.limits.stated import Limits
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_agents.targets.base import Target
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import ActionSpace


@dataclass
class Builder:
    """`given` holds the options as the user stated them. A learner holds those that it was built with."""

    given: dict[str, Any]
    states: int
    action_space: ActionSpace
    dt: float
    phibe: bool
    device: torch.device
    rng: np.random.Generator
    make_target: Callable[[Options, Hyperparameters, Units, Drift], Target]
    learner_class: Callable[[LearnerSpec], Learner] | None = None
    basis: UserBasis | None = None
    network: NetworkFactory | None = None

    @cached_property
    def options(self) -> Options:
        """What was given, with the defaults that need no data."""
        return resolve(self.given, self.action_space, self.dt, phibe=self.phibe)

    @cached_property
    def limits(self) -> Limits:
        """They are checked against the options as the user stated them."""
        return Limits.of(self.options, self.states, self.action_space)

    def settled(self, **choices: Any) -> "Builder":
        """A builder with some options that were left to the data filled in."""
        settled = replace(self, given={**self.given, **choices})
        settled.limits = self.limits
        return settled

    def adjust(self, name: str, value: Any) -> None:
        """Change an option of an agent that exists."""
        if name not in ADJUSTABLE:
            raise AttributeError(f"{name} cannot change once the agent is built; these can: {', '.join(ADJUSTABLE)}")
        changed = self.settled(**{name: checked(name, value)})
        self.options, self.given = changed.options, {k: each for k, each in changed.given.items() if each is not None}

    def for_data(self, data: Transitions, *, online: bool = False) -> "Builder":
        """Settle `head="auto"` and `memory="auto"`."""
        choices: dict[str, Any] = {}
        if self.options.memory == "auto":
            choices = {"memory": data.hidden_state() is not None, "speed": None}
        if self.given.get("head") == "auto" and not self.needs_network():
            set_points = bool(head_choice.known_set_points(data) and isinstance(self.action_space, Box))
            # A local controller serves a curved plant too, where it is checked.
            can_check = set_points and self.options.memory == "auto" and not online
            if self.limits:  # which only a tracking controller keeps, of the linear ones
                is_linear = can_check and self.phibe and self.limits.cost is None and data.links.are_trajectories
            else:
                is_linear = can_check or head_choice.is_linear_quadratic(data)
            if is_linear:
                choices["head"] = "linear"
        return self.settled(**choices) if choices else self

    def needs_network(self) -> bool:
        return bool(self.network or self.learner_class or any(self.given.get(name) for name in MLP_ONLY))

    def brief(self, *, online: bool = False, duration: float | None = None) -> Brief:
        own = self.given, self.options, self.action_space, self.rng, self.phibe, self.learner_class
        return Brief(*own, online, duration, self.limits, own_network=self.network is not None)

    def choose(self, data: Transitions, *, online: bool = False, duration: float | None = None) -> Hyperparameters:
        brief = self.brief(online=online, duration=duration)
        return choose_form(data, brief).hyperparameters(data, brief)

    def spec(self, hyper: Hyperparameters, options: Options | None = None) -> LearnerSpec:
        """By default with the form's own values for the options that the user left open."""
        if options is None:
            own = FORMS[hyper.form].defaults(hyper).items()
            left = {name: each for name, each in own if self.given.get(name, "auto") == "auto"}
            options = replace(self.options, **left, form=hyper.form)

        def make_target(hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
            return self.make_target(options, hyper, units, drift)

        space = hyper.memory.places if isinstance(hyper.memory, RateLimit) else self.action_space
        return LearnerSpec(hyper, options, space, self.device, self.rng, make_target, self.basis, self.network)

    def start(self, hyper: Hyperparameters, inputs: Transitions, options: Options | None = None) -> Trainer:
        """A new trainer. `inputs` is the first data, with the memory's filters if there are any."""
        if self.limits.are_priced and not (hyper.prices or hyper.observer):
            scaling = hyper.scaling
            hyper.prices = Prices.first(self.limits, scaling.obs_scale, scaling.rate_scale)
        return self.build(self.spec(hyper, options), lay_out(self.options, hyper.scaling, inputs, self.rng))

    def build(self, spec: LearnerSpec, layout: dict[str, Any]) -> Trainer:
        own = self.learner_class if spec.options.head != "linear" else None
        return Trainer(own(spec) if own else FORMS[spec.hyper.form].learner(spec, layout), self.rng)
