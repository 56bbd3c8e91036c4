"""The agents, each of which is a choice of target, and `load`."""

from functools import partial
from typing import Any

import torch

from ctrl_agents import persistence
from ctrl_agents.agent import Agent
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core.env_info import AnyEnv
from ctrl_agents.core.options import Options
from ctrl_agents.core.storage import FilePath
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.heads.bases import UserBasis
from ctrl_agents.heads.network import NetworkFactory
from ctrl_agents.learners.networks.advantage import AdvantageLearner
from ctrl_agents.maths import derivatives
from ctrl_agents.maths.residual import Derivatives
from ctrl_agents.targets.base import Target, Units
from ctrl_agents.targets.bellman import BellmanTarget
from ctrl_agents.targets.derivative import DerivativeTarget
from ctrl_agents.targets.flow import FlowTarget
from ctrl_agents.targets.second_order import SecondOrderTarget
from ctrl_agents.targets.window import WindowTarget


class PhiBEQ(Agent):
    """PhiBE-Q-Learning (Zhu and Ren): solves β Q = r + L max Q from off-policy transitions.

    Give an env, or `observation_space`, `action_space` and `dt`. The main options are `beta`, `head`,
    `max_handling`, `diffusion`, `order`, `solver`, `hidden_sizes` and `batch_size`; see docs/api.md.
    """

    uses_generator = True

    def make_target(self, options: Options, hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
        assert options.diffusion
        flexible = options.basis not in ("polynomial", "custom")
        if hyper.windows:
            return WindowTarget(
                hyper, units, shared=not (hyper.soft_actor or hyper.episodic or hyper.form == "cautious")
            )
        # A filter of a noisy reading is far quicker than Δt can resolve, so it takes a whole step and no derivative.
        if not options.takes_derivatives or (hyper.affine_model and hyper.memory):
            return FlowTarget(hyper, units, drift, options.diffusion, confine=flexible, paired=options.head == "linear")
        by: Derivatives = derivatives.exact
        if options.difference == "coordinate":
            step = options.fd_step or (1e-4 if options.head == "linear" else 0.05)  # networks are float32
            by = partial(derivatives.coordinate_differences, step=step)
        elif options.basis == "polynomial" and (options.degree or 2) <= 2:
            by = partial(derivatives.exact, for_many=derivatives.quadratic_differences)
        kind = SecondOrderTarget if options.order == 2 else DerivativeTarget
        return kind(hyper, units, drift, by, options.diffusion, damped=flexible)


class QLearning(Agent):
    """Discrete-time Q-learning with γ = exp(−β Δt). It differs from `PhiBEQ` in its target alone."""

    def make_target(self, options: Options, hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
        return BellmanTarget(hyper, units)


class AdvantageUpdating(QLearning):
    """Advantage updating (Tallec, Blier and Ollivier): Q-learning with Q = V + Δt·A, for a small Δt."""

    learner_class = AdvantageLearner

    def check_options(self, options: Options) -> None:
        unusable = {
            "head='linear'": options.head == "linear",
            "max_handling='softmax'": options.max_handling == "softmax",
            **{name: getattr(options, name) for name in ("actor", "double_q", "twin_q", "conservative")},
        }
        for name, given in unusable.items():
            if given:
                raise ValueError(f"{name} cannot go with AdvantageUpdating")


ALGORITHMS: dict[str, type[Agent]] = {cls.__name__: cls for cls in (PhiBEQ, QLearning, AdvantageUpdating)}


def load(
    path: FilePath,
    env: AnyEnv | None = None,
    *,
    dt: float | None = None,
    device: str | torch.device = "cpu",
    log_dir: FilePath | None = None,
    basis: UserBasis | None = None,
    network: NetworkFactory | None = None,
    **options: Any,
) -> Agent:
    """Open a saved agent. Give `env` to go on learning online, and `dt` if that is sampled at another rate.

    A file never holds code, so a `basis` or a `network` of your own is needed again. `options` can change those
    that steer further learning, such as `learning_rate` and `exploration`.
    """
    arguments = {"dt": dt, "device": device, "log_dir": log_dir, "basis": basis, "network": network}
    return persistence.load(ALGORITHMS, path, env, **arguments, **options)
