"""From an agent's arguments and its first data to a trainer: the stages that scale, and that choose the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box

from ctrl_agents.analysis import head_choice
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core.options import ADJUSTABLE, MLP_ONLY, QUADRATIC_ONLY, Options, checked, resolve
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.heads.bases import UserBasis, lay_out
from ctrl_agents.heads.network import NetworkFactory
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.networks.actor_critic import ActorCritic
from ctrl_agents.learners.networks.conservative import ConservativeQNetwork
from ctrl_agents.learners.networks.q_network import FastQNetwork
from ctrl_agents.learners.networks.soft_actor_critic import FastSoftActorCritic
from ctrl_agents.targets.base import Target, Units
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.actions import ActionSpace

SOFT_ACTOR = {"actor": True, "hidden_sizes": [128, 128], "batch_size": 128, "exploration": None}


@dataclass
class Builder:
    """`given` holds the options as the user stated them, and `options` those in force."""

    given: dict[str, Any]
    options: Options
    action_space: ActionSpace
    dt: float
    phibe: bool
    device: torch.device
    rng: np.random.Generator
    make_target: Callable[[Options, Hyperparameters, Units, Drift], Target]
    learner_class: Callable[[LearnerSpec], Learner] | None = None
    basis: UserBasis | None = None
    network: NetworkFactory | None = None

    def settled(self, **choices: Any) -> "Builder":
        """A builder with some options that were left to the data filled in."""
        given = {**self.given, **choices}
        return replace(self, given=given, options=resolve(given, self.action_space, self.dt, phibe=self.phibe))

    def adjust(self, name: str, value: Any) -> Any:
        """Change an option of an agent that exists. Returns the value in its proper type."""
        if name not in ADJUSTABLE:
            raise AttributeError(f"{name} cannot change once the agent is built; these can: {', '.join(ADJUSTABLE)}")
        value = checked(name, value)
        given = {key: each for key, each in {**self.given, name: value}.items() if each is not None}
        setattr(self.options, name, getattr(resolve(given, self.action_space, self.dt, phibe=self.phibe), name))
        self.given = given
        return value

    def for_data(self, data: Transitions, *, online: bool = False) -> "Builder":
        """Settle `head="auto"` and `memory="auto"`."""
        choices: dict[str, Any] = {}
        if self.options.memory == "auto":
            choices = {"memory": data.hidden_state() is not None, "speed": None}
        if self.given.get("head") == "auto" and not self.needs_network():
            set_points = bool(head_choice.known_set_points(data) and isinstance(self.action_space, Box))
            can_check = (
                set_points and self.options.memory == "auto" and not online
            )  # a local controller serves a curved plant
            if can_check or head_choice.is_linear_quadratic(data):
                choices["head"] = "linear"
        return self.settled(**choices) if choices else self

    def needs_network(self) -> bool:
        return bool(self.network or self.learner_class or any(self.given.get(name) for name in MLP_ONLY))

    def _wants_soft_actor(self, data: Transitions) -> bool:
        """Online, a Q that is quadratic in several actions is right only for a linear-quadratic problem."""
        given, space = self.given, self.action_space
        if not isinstance(space, Box) or self.options.head != "mlp" or self.learner_class:
            return False
        if (
            given.get("actor") is False
            or given.get("behavior_cloning")
            or any(name in given for name in QUADRATIC_ONLY)
        ):
            return False
        if not (space.is_bounded() and data.links.are_trajectories):
            return False
        return bool(given.get("actor")) or (space.low.size > 1 and not head_choice.is_clearly_linear_quadratic(data))

    def choose(self, data: Transitions, *, online: bool = False, duration: float | None = None) -> Hyperparameters:
        named, soft_actor = frozenset(self.given), online and self._wants_soft_actor(data)
        return Hyperparameters.choose(
            data,
            self.action_space,
            self.options,
            self.rng,
            given=named,
            online=online,
            soft_actor=soft_actor,
            duration=duration,
        )

    def spec(self, hyper: Hyperparameters) -> LearnerSpec:
        options = replace(self.options)  # the learner's own, which the agent reports and may adjust

        def make_target(hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
            return self.make_target(options, hyper, units, drift)

        return LearnerSpec(
            hyper, options, self.action_space, self.device, self.rng, make_target, self.basis, self.network
        )

    def start(self, hyper: Hyperparameters, inputs: Transitions) -> Trainer:
        """A new trainer. `inputs` is the first data, with the memory's filters if there are any."""
        own = {name: self.given.get(name, each) for name, each in SOFT_ACTOR.items()} if hyper.soft_actor else {}
        builder = replace(self, options=replace(self.options, **own))
        return builder._build(hyper, lay_out(self.options, hyper.scaling, inputs, self.rng))

    def restored(self, hyper: Hyperparameters, state: dict[str, Any]) -> Trainer:
        trainer = self._build(hyper, state["learner"].get("layout", {}))
        trainer.restore(state)
        return trainer

    def _build(self, hyper: Hyperparameters, layout: dict[str, Any]) -> Trainer:
        spec, options = self.spec(hyper), self.options
        if options.head == "linear":
            return Trainer(LinearLearner(spec, layout), self.rng)
        kind: Callable[[LearnerSpec], Learner] = ConservativeQNetwork if options.conservative else FastQNetwork
        kind = FastSoftActorCritic if hyper.soft_actor else ActorCritic if options.actor else kind
        return Trainer((self.learner_class or kind)(spec), self.rng)
