"""The learning side of an agent: online, or from data. Subclasses choose the target."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core.env_info import AnyEnv, autoreset_mode, own_dt, read_dt, read_number, single_spaces
from ctrl_agents.core.options import resolve
from ctrl_agents.core.storage import FilePath
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.recorder import Recorder
from ctrl_agents.data.transitions import Transitions, require_transitions
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.heads.bases import lay_out
from ctrl_agents.learners.base import Learner, LearnerSpec
from ctrl_agents.learners.linear.learner import LinearLearner
from ctrl_agents.learners.linear.solver import solve
from ctrl_agents.learners.networks.actor_critic import ActorCritic
from ctrl_agents.learners.networks.conservative import ConservativeQNetwork
from ctrl_agents.learners.networks.q_network import QNetwork
from ctrl_agents.policies.acting import Acting
from ctrl_agents.targets.base import Target, Units
from ctrl_agents.targets.drift import Drift
from ctrl_agents.training import loop
from ctrl_agents.training.interaction import Interaction
from ctrl_agents.training.logger import Logger
from ctrl_agents.training.loop import Callbacks, Work
from ctrl_agents.training.schedule import Schedule
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.checks import count, positive

EXPLORATION_UPDATES = 2000  # over which the share of random play falls from 1
LOG_EVERY = 200  # updates


class Learning(Acting):
    uses_generator: ClassVar[bool] = False

    def __init__(
        self,
        env: AnyEnv | None = None,
        *,
        observation_space: gym.Space | None = None,
        action_space: gym.Space | None = None,
        dt: float | None = None,
        seed: int | None = None,
        device: str | torch.device = "cpu",
        log_dir: FilePath | None = None,
        **options: Any,
    ) -> None:
        if env is not None:
            if observation_space is not None or action_space is not None:
                raise ValueError("give either env, or observation_space and action_space, not both")
            observation_space, action_space = single_spaces(env)
        elif observation_space is None or action_space is None or dt is None:
            raise ValueError("give an env, or all of observation_space, action_space and dt")
        dt = positive("dt", read_dt(env) if env is not None and dt is None else dt)
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else count("seed", seed, least=0)
        super().__init__(observation_space, action_space, dt, seed)
        if env is not None and options.get("beta") is None:
            options["beta"] = read_number(env, "discount_rate")
        self._basis = options["basis"] if callable(options.get("basis")) else None
        if self._basis:
            options["basis"] = "custom"
        elif options.get("basis") == "custom":
            raise ValueError("this agent has a basis of your own: pass that function as basis=")
        self.options = resolve(options, self.action_space, phibe=self.uses_generator)
        self._check_options()
        self.device = _usable_device(device)
        self.logger = Logger(log_dir)
        self.buffer = ReplayBuffer(self.options.buffer_size or 0, observation_space, action_space, dt)
        self._recorder = Recorder(self.buffer, observation_space, self.action_space, autoreset_mode(env))
        self._interaction = None if env is None else Interaction(env, self._acting)
        self._env_dt = (None if env is None else own_dt(env)) or dt  # differs from dt under a frame skip
        self._trainer: Trainer | None = None
        self._schedule = Schedule(
            self.options.learning_starts or min(self.options.batch_size or 0, self.buffer.capacity)
        )

    # What differs between algorithms

    def _make_target(self, hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
        raise NotImplementedError

    def _check_options(self) -> None:
        """Refuse options that this algorithm has no use for."""

    def _make_network_learner(self, spec: LearnerSpec) -> Learner:
        if self.options.actor:
            return ActorCritic(spec)
        return ConservativeQNetwork(spec) if self.options.conservative else QNetwork(spec)

    # What was chosen

    @property
    def env(self) -> AnyEnv | None:
        return self._interaction.env if self._interaction else None

    @property
    def beta(self) -> float | None:
        """The discount rate. If it is left to the agent, it is None until there is data."""
        return self._learner.hyper.beta if self._learner else self.options.beta

    @property
    def exploration_rate(self) -> float:
        falling = 0.0 if self._schedule.offline_steps else 1 - self.num_updates / EXPLORATION_UPDATES
        return max(falling, self.options.exploration or 0.0)

    @property
    def num_timesteps(self) -> int:
        return self._schedule.timesteps

    @property
    def num_updates(self) -> int:
        return self._trainer.updates if self._trainer else 0

    @property
    def unfinished_steps(self) -> int:
        """The updates left in a fit that was stopped. `fit` with no `steps` takes them."""
        return self._trainer.remaining if self._trainer else 0

    @property
    def step(self) -> int:
        """The horizontal axis of the logs: env steps plus offline updates."""
        return self.num_timesteps + self._schedule.offline_steps

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force, with those chosen from the data once there is some."""
        settings = {"algorithm": type(self).__name__, "dt": self.dt, "seed": self.seed, **asdict(self.options)}
        if learner := self._learner:
            settings.update(beta=learner.hyper.beta, stride=learner.hyper.stride, learning_rate=learner.learning_rate)
            settings.update(tau=learner.hyper.tau if self.uses_generator else None)
        return {name: value for name, value in settings.items() if value is not None}

    def _parts(self, hyper: Hyperparameters) -> LearnerSpec:
        return LearnerSpec(
            hyper, self.options, self.action_space, self.device, self._rng, self._make_target, self._basis
        )

    def _build(self, hyper: Hyperparameters, layout: dict[str, Any]) -> Trainer:
        parts = self._parts(hyper)
        learner = LinearLearner(parts, layout) if self.options.head == "linear" else self._make_network_learner(parts)
        return Trainer(learner, self._rng)

    def _start(self, hyper: Hyperparameters, data: Transitions) -> Trainer:
        return self._build(hyper, lay_out(self.options, hyper.scaling, data, self._rng))

    def _adopt(self, trainer: Trainer | None) -> None:
        self._trainer, self._learner = trainer, trainer.learner if trainer else None

    # Learning online

    def observe(
        self,
        obs: Any,
        action: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any = False,
        info: Any = None,
    ) -> None:
        """Store one step of an env or a vector env. `reward` is the amount earned in that step.

        A vector env with same-step autoreset also needs `info`, which holds the true last observations.
        """
        self._schedule.timesteps += self._recorder.record(obs, action, reward, next_obs, terminated, truncated, info)

    def update(self) -> None:
        """Learn from the buffer. Does nothing until there is enough data.

        It takes the gradient steps that the time observed since the last call has earned: by default at
        most one for each transition. With nothing new observed, it takes one.
        """
        self._require_online()
        schedule = self._schedule
        fresh = schedule.take_fresh()
        if len(self.buffer) < schedule.rows_needed or not (trainer := self._trainer or self._end_warm_up()):
            return
        for _ in range(
            schedule.updates_due(fresh, self.dt, trainer.learner.hyper.stride, self.options.update_interval)
        ):
            with self._watching():
                trainer.online(self.buffer)
            if trainer.updates % LOG_EVERY == 0:
                self._log()

    def _require_online(self) -> None:
        self._require_healthy()
        if self.options.solver == "policy_iteration":
            raise ValueError("solver='policy_iteration' works on a fixed data set: call fit, or use solver='sgd'")
        if self.options.order == 2:
            raise ValueError("order=2 needs actions held for two steps: call fit on collect(..., hold=2)")

    def _end_warm_up(self) -> Trainer | None:
        data = self.buffer.view()
        hyper = Hyperparameters.choose(data, self.action_space, self.options, self._rng)
        if self.options.learning_starts or self._schedule.warmed_up(
            len(data), hyper.stride / self.dt, self.buffer.capacity
        ):
            self._adopt(self._start(hyper, data))
            self._log_choices()
        return self._trainer

    def learn(self, total_timesteps: int, callback: Callbacks = None, progress_bar: bool = False) -> Self:
        """Play `total_timesteps` more steps in the env, learning on the way.

        Each callback is called with the agent after every step, and stops the run by returning False.
        """
        start = self.num_timesteps
        steps = count("total_timesteps", total_timesteps, least=0)
        self._require_online()
        if self._interaction is None:
            raise ValueError("learn needs an env: give one to the agent or to load, or call fit with data")
        self._run(self._play(self._interaction, start + steps), steps, callback, progress_bar)
        if self._learner:
            with self._watching():
                self._learner.verify(self.buffer.view(), copy.deepcopy(self._rng), finished=False)
        elif steps:
            message = f"nothing is learned yet: the warm-up needs at least {self._schedule.rows_needed:,} steps"
            warnings.warn(message, DataWarning, stacklevel=2)
        return self

    def _play(self, interaction: Interaction, until: int) -> Work:
        with closing(interaction.run(self, self._recorder.episodes)) as steps:
            while self.num_timesteps < until:
                yield next(steps)

    # Learning from data

    def fit(
        self, data: Transitions, steps: int | None = None, callback: Callbacks = None, progress_bar: bool = False
    ) -> Self:
        """Learn from `data` alone, by `steps` gradient updates. The replay buffer is left as it is.

        The linear head uses policy iteration, which needs no `steps`, unless `solver="sgd"`.
        """
        self._require_healthy()
        data = require_transitions(data).for_spaces(self.observation_space, self.action_space).warn_of_problems()
        steps = None if steps is None else count("steps", steps)
        trainer = self._trainer or self._start(
            Hyperparameters.choose(data, self.action_space, self.options, self._rng), data
        )
        trainer.analyse(data)
        before, learner = self._trainer, trainer.learner
        self._adopt(trainer)
        self._log_choices()
        if self.options.fits_by_policy_iteration:
            assert isinstance(learner, LinearLearner)
            solved = False
            try:
                solved = self._run(self._solve(learner, data), None, callback, progress_bar)
            finally:  # an iterate on the way belongs to another discount rate, so it is no result
                self._adopt(trainer if solved else before)
            return self
        trainer.begin_fit(steps)
        with self._watching():
            self._run(self._descend(trainer, data), trainer.remaining, callback, progress_bar)
            learner.verify(data, self._rng, finished=trainer.planned - trainer.remaining >= learner.default_steps)
        return self

    def _descend(self, trainer: Trainer, data: Transitions) -> Work:
        for _ in trainer.offline(data):
            self._schedule.offline_steps += 1
            if trainer.updates % LOG_EVERY == 0:
                self._log()
            yield

    def _solve(self, learner: LinearLearner, data: Transitions) -> Work:
        with closing(solve(learner, data, self._rng)) as iterates:
            for metrics in iterates:
                self._schedule.offline_steps += 1
                self.logger.record(metrics, self.step)
                self.logger.record_speed(self.step)
                yield

    # Watching a run

    def _run(self, work: Work, total: int | None, callback: Callbacks, progress_bar: bool) -> bool:
        self.logger.start_clock(self.step)
        try:
            return loop.run(self, work, total, callback, progress_bar)
        finally:
            self._log()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            self._failure = str(error)
            raise

    def _log(self) -> None:
        metrics = self._recorder.episodes.metrics()
        if self.num_timesteps:
            metrics["rollout/exploration_rate"] = self.exploration_rate
        if self._trainer and self._trainer.updates:
            metrics |= self._trainer.metrics()
        self.logger.record(metrics, self.step)
        self.logger.record_speed(self.step)
        self.logger.flush()

    def _log_choices(self) -> None:
        assert self._learner
        hyper = self._learner.hyper
        chosen = {"beta": hyper.beta, "stride": hyper.stride, "reward_scale": hyper.scaling.rate_scale}
        chosen |= {"tau": hyper.tau} if self.uses_generator else {}
        chosen |= {f"obs_scale/{i}": float(scale) for i, scale in enumerate(hyper.scaling.obs_scale[:16])}
        self.logger.record({f"settings/{name}": value for name, value in chosen.items()}, self.step)
        self.logger.record_settings(self.settings)


def _usable_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from None
