"""An agent: one thin object that holds its parts, and passes each call to the one whose job it is."""

import copy
import warnings
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch

from ctrl_agents import persistence
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.control.state_space import StateSpace
from ctrl_agents.control.verdict import Check
from ctrl_agents.core import options as option_rules
from ctrl_agents.core import storage
from ctrl_agents.core.devices import in_own_modes, usable_device
from ctrl_agents.core.env_info import AnyEnv, describe_problem, own_dt, require_same_spaces
from ctrl_agents.core.options import Options
from ctrl_agents.core.spaces import column_names, describe, observation_width
from ctrl_agents.core.storage import FilePath
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.recorder import Recorder
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.drift import Drift
from ctrl_agents.errors import DataWarning
from ctrl_agents.heads.network import NetworkFactory
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.limits.stated import Limits
from ctrl_agents.policies.acting import Acting
from ctrl_agents.policies.module import Policy
from ctrl_agents.policies.q_function import QFunction
from ctrl_agents.targets.base import Target, Units
from ctrl_agents.training import fitting, loop, routes
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.cuts import Cuts
from ctrl_agents.training.interaction import Interaction, Resets
from ctrl_agents.training.logger import Logger
from ctrl_agents.training.loop import Callbacks, Work
from ctrl_agents.training.monitor import Monitor, is_due
from ctrl_agents.training.online import OnlineLearning
from ctrl_agents.training.progress import Learned, Progress
from ctrl_agents.training.schedule import Schedule
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.checks import Array, count

RUNNING = "failure", "latest", "labels"


class Agent:
    """Give an env, or `observation_space`, `action_space` and `dt`. A subclass chooses the target, or the loss.

    Args:
        env: A Gymnasium env or vector env.
        dt: The time between observations. By default what the env states.
        seed: Reproduces a run. No global random state is read or changed.
        device: A torch device.
        log_dir: A folder for TensorBoard events.
        network: A callable `(inputs, outputs) -> torch.nn.Module`, in place of the built-in MLP.
        **options: `beta`, `head`, `memory` and the others in docs/api.md. Each is an attribute too.
    """

    uses_generator: ClassVar[bool] = False
    learner_class: ClassVar[type[NetworkLearner] | None] = None  # for networks; by default, by the options
    PARTS: ClassVar[frozenset[str]] = frozenset(
        ["observation_space", "action_space", "dt", "seed", "device", "logger", "buffer", "_problem", "_rngs"]
        + ["_builder", "_progress", "_q", "_acting", "_recorder", "_online", "_interaction"]
    )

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
        network: NetworkFactory | None = None,
        **options: Any,
    ) -> None:
        self._problem = problem = describe_problem(env, observation_space, action_space, dt)
        self.observation_space, self.action_space, self.dt = problem.observation_space, problem.action_space, problem.dt
        self.seed = int(np.random.default_rng().integers(2**31)) if seed is None else count("seed", seed, least=0)
        self.device, self.logger = usable_device(device), Logger(log_dir)
        self._rngs = learning, playing, predicting = np.random.default_rng(self.seed).spawn(3)
        given, basis = option_rules.as_given(options, problem.discount_rate, own_network=network)
        algorithm = self.uses_generator, self.device, learning, self.make_target, type(self).learner_class
        self._builder = builder = Builder(
            given, observation_width(self.observation_space), self.action_space, self.dt, *algorithm, basis, network
        )
        resolved = builder.options
        self.check_options(resolved)
        schedule = Schedule(resolved.learning_starts or min(resolved.batch_size or 1, resolved.buffer_size or 0))
        self._progress = progress = Progress(schedule, Columns(column_names(self.observation_space)))
        self._q = QFunction(self.observation_space, self.action_space, self.dt, progress, builder.limits.rate)
        # A tracking controller has a buffer and episodes only once it is asked to record.
        watch = None if resolved.tracking else self._online.watch
        self._acting = Acting(self._q, progress, builder, playing, predicting, watch)
        self._interaction = None if env is None else Interaction(env, playing, self._problem.step_limit)

    @cached_property
    def buffer(self) -> ReplayBuffer:
        """The steps that were observed."""
        size, progress = self._builder.options.buffer_size or 0, self._progress
        buffer = ReplayBuffer(size, self.observation_space, self.action_space, self.dt)
        buffer.names = partial(getattr, progress, "columns")
        return buffer

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self.buffer, self._problem, needs_cost=self.limits.cost is not None)

    @cached_property
    def _online(self) -> OnlineLearning:
        return OnlineLearning(self._builder, self._progress, self.buffer, self._recorder, self._problem.step_limit)

    # What differs between algorithms

    def make_target(self, options: Options, hyper: Hyperparameters, units: Units, drift: Drift) -> Target:
        raise NotImplementedError

    def check_options(self, options: Options) -> None:
        """Refuse options that this algorithm has no use for."""

    @classmethod
    def algorithm(cls) -> str:
        """The name of the package's own class that this is or derives from."""
        return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("ctrl_agents."))

    # Acting

    @in_own_modes
    def act(self, obs: Any, deterministic: bool = False, *, action_masks: Any = None) -> Any:
        """An action that the env accepts, or a batch of them for a vector env. Explores unless deterministic.

        A controller that has been checked explores only if `exploration` was set.
        With memory, each call is the next step of an episode, until `observe` sees it end or `reset` is called.
        It keeps to `action_masks`, or else to the `info["action_mask"]` that `observe` saw with this observation.
        """
        return self._acting.act(obs, deterministic, action_masks)

    @in_own_modes
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        dt: Any = None,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        """`(action, state)` for one observation or a batch, as in Stable-Baselines3. The agent is left as it is.

        Without memory the state is None. With it, pass the state back; None or `episode_start` begins afresh.
        `dt` is the time since the last observation, where that varies. `action_masks` marks the actions allowed.
        """
        return self._acting.predict(observation, state, episode_start, deterministic, dt, action_masks)

    def reset(self, *, action: Any = None) -> None:
        """Clear the memory that `act` keeps, as the end of an episode does.

        `action` is the input that the plant has now. A tracking controller then starts from it, with no bump.
        """
        self._acting.reset(action)
        if "_recorder" in vars(self):
            self._recorder.cut()

    @in_own_modes
    def value(self, obs: Any, state: Any = None) -> Array:
        """V(s): (n,) for a batch, and a 0-d array for one observation. `state` is as for `predict`."""
        return self._q.value(obs, state)

    @in_own_modes
    def q_values(self, obs: Any, action: Any = None, state: Any = None) -> Array:
        """Q(s, a). Without `action`, one column for each Discrete action.

        For PhiBE-Q it is the paper's Q, with β Q = r + L V. For the baselines it is the discrete-time Q.
        """
        return self._q.q_values(obs, action, state)

    def linear_policy(self) -> tuple[Array, Array]:
        """The gain K, (m, d), and the offset k, (m,), of the greedy policy a = k − K s where no bound holds."""
        return self._q.linear_policy()

    def state_space(self) -> StateSpace:
        """A linear policy with its memory, as matrices."""
        return self._q.state_space()

    @property
    def set_points(self) -> Array | None:
        """What a tracking controller aims at, for each observation. It can be assigned at any time."""
        return memory.set_points if (memory := self._q.memory) else None

    @set_points.setter
    def set_points(self, values: Any) -> None:
        self._q.aim_at(values)

    @property
    @in_own_modes
    def check(self) -> Check | None:
        """The verdict on the last fit to trajectories, until online learning changes the policy.

        After a fit to broad data it is made when it is first read, which takes some seconds.
        """
        return learned.verdict if (learned := self._progress.learned) else None

    @property
    def failed_check(self) -> Check | None:
        """The verdict, if the fit would have been refused but for `force`."""
        return check if (check := self._progress.check) and check.unsafe else None

    @property
    @in_own_modes
    def policy(self) -> Policy:
        """The greedy policy as it is now, as a `torch.nn.Module`."""
        return Policy(self._progress.trained(), self.dt, self.action_space.shape or ())

    # Learning

    def observe(
        self,
        obs: Any,
        action: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any = False,
        info: Any = None,
        *,
        dt: Any = None,
        cost: Any = None,
    ) -> None:
        """Store one step of an env or a vector env. `reward` is the amount earned in that step.

        `dt`, or else `info["dt"]`, is the step's own length where that varies. A vector env with same-step
        autoreset also needs `info`, which holds the true last observations. `cost`, or else `info["cost"]`, is
        the amount that counts against `cost_limit`.
        """
        before = self._recorder.starting_rows(obs, next_obs, self._acting.copy_of(obs))
        self._online.take_kept_rows()
        step = self._recorder.record(before, action, reward, next_obs, terminated, truncated, info, dt, cost)
        self._acting.observed(step, next_obs, self._recorder.carries_on)
        self._progress.schedule.is_masked |= step.allowed is not None
        self._online.observed(step)
        self._progress.schedule.count(len(before), self.dt if step.dt is None else step.dt)

    @in_own_modes
    def update(self) -> None:
        """Learn from the buffer. Does nothing until there is enough data.

        It takes the gradient steps that the time observed since the last call has earned: by default at
        most one for each transition. With nothing new observed, it takes one.
        """
        was_untrained = self._progress.trainer is None
        taken = self._online.update()
        if was_untrained and self._progress.trainer:
            self._monitor().record_choices()
        if is_due(self._progress.updates, taken):
            self._monitor().record_all()

    @in_own_modes
    def learn(self, total_timesteps: int, callback: Callbacks = None, progress_bar: bool = False) -> Self:
        """Play `total_timesteps` more steps in the env, learning on the way.

        Each callback is called with the agent after every step, and stops the run by returning False.
        """
        steps = count("total_timesteps", total_timesteps, least=0)
        self._online.require_possible()
        if self._interaction is None:
            raise ValueError("learn needs an env: give one to the agent or to load, or call fit with data")
        cut_short = partial(self._cut_short, self._online.cuts())
        resets = Resets(self._online.abandon, cut_short, self._acting.offer, self._online.is_searching)
        play = self._interaction.run(self, self.num_timesteps + steps, resets)
        self._run(callback, progress_bar, play, steps)
        if self._progress.trainer:
            self._online.check()
        elif steps:
            message = (
                f"nothing is learned yet: the warm-up needs at least {self._progress.schedule.rows_needed:,} steps"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return self

    def _cut_short(self, cuts: Cuts, due: Array) -> Array:
        self._acting.cut_short(copies := cuts.after_step(due))
        return copies

    @in_own_modes
    def fit(
        self, data: Transitions, steps: int | None = None, callback: Callbacks = None, progress_bar: bool = False
    ) -> Self:
        """Learn from `data` alone, by `steps` gradient updates. The replay buffer is left as it is.

        The linear head uses policy iteration, which needs no `steps`, unless `solver="sgd"`.
        """
        self._progress.require_healthy()
        data = self.read(data).warn_of_problems()
        steps, builder = None if steps is None else count("steps", steps), self._builder
        task = fitting.Task(data, steps, self._progress.trainer, partial(self._run_fit, callback, progress_bar, data))
        if learned := routes.fit(builder, task):
            self._progress.adopt(learned, data)
            self._progress.schedule.is_masked |= data.next_mask is not None
            self._monitor().record_choices()
        return self

    def _run_fit(
        self,
        callback: Callbacks,
        progress_bar: bool,
        data: Transitions,
        trainer: Trainer,
        steps: fitting.Steps,
        total: int | None,
        stands: bool,
    ) -> bool:
        """See `fitting.Task`."""
        progress = self._progress
        if stands:
            progress.adopt(Learned(trainer), data)
        with progress.failing_on_divergence() if stands else progress.showing(trainer, data):
            return self._run(callback, progress_bar, self._monitor().counting(steps), total)

    def read(self, data: Transitions) -> Transitions:
        """`data` with its columns in this agent's order. Refuses data that does not fit, or is in other units."""
        return fitting.read(data, self.columns, self._progress.learner, self.observation_space, self.action_space)

    def _monitor(self) -> Monitor:
        own = (lambda: self.settings), (lambda: self.exploration_rate)
        episodes = self._online.metrics if "_online" in vars(self) else dict
        return Monitor(self.logger, self._progress, episodes, *own)

    def _run(self, callback: Callbacks, progress_bar: bool, work: Work, total: int | None) -> bool:
        self.logger.start_clock(self.step)
        try:
            return loop.run(self, work, total, callback, progress_bar)
        finally:
            self._monitor().record_all()

    # What was chosen and counted

    @property
    def env(self) -> AnyEnv | None:
        return self._interaction.env if self._interaction else None

    def require_fit(self, env: AnyEnv) -> None:
        """Refuse an env whose observations have another shape, or whose actions are others."""
        require_same_spaces(env, self.observation_space, self.action_space)

    def step_of(self, env: AnyEnv) -> float:
        """The time between two observations of `env`. A `dt` that was given stands for what the agent's env states."""
        stated = own_dt(env)
        return self.dt if stated is None or np.isclose(stated, self._problem.env_dt) else stated

    @property
    def options(self) -> Options:
        return learner.options if (learner := self._progress.learner) else self._builder.options

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force, with those chosen from the data once there is some."""
        settings = {"algorithm": type(self).__name__, "dt": self.dt, "seed": self.seed, **asdict(self.options)}
        if learner := self._progress.learner:
            settings.update(
                beta=learner.hyper.value_beta or learner.hyper.beta,
                stride=learner.hyper.stride,
                learning_rate=learner.learning_rate,
            )
            settings.update(tau=learner.hyper.tau if self.uses_generator else None)
        return {name: value for name, value in settings.items() if value is not None}

    def __getattr__(self, name: str) -> Any:
        """An option. One that is left to the data, such as `beta`, is None until there is some."""
        if name not in option_rules.NAMES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name == "gamma":
            return self.beta and float(np.exp(-self.beta * self.dt))
        return self.settings.get(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in option_rules.NAMES or "_interaction" not in vars(self):
            super().__setattr__(name, value)
            return
        self._builder.adjust(name, value)
        setattr(self.options, name, getattr(self._builder.options, name))
        self._progress.schedule.exploration_decays &= name != "exploration" or not self.num_updates

    @property
    def limits(self) -> Limits:
        return self._builder.limits

    @property
    def is_masked(self) -> bool:
        """Whether it has learned from steps with action masks."""
        return self._progress.schedule.is_masked

    @property
    def has_memory(self) -> bool:
        """Whether the policy as it is now depends on the past."""
        return self._q.memory is not None

    @property
    def columns(self) -> Columns:
        """The names of the observations and actions, where a log or a Dict space gave them."""
        return self.buffer.columns if "buffer" in vars(self) else self._progress.columns

    @property
    def exploration_rate(self) -> float:
        """The share of time that `act` now gives to random actions."""
        return self._acting.exploration_rate

    @property
    def num_timesteps(self) -> int:
        return self._progress.schedule.timesteps

    @property
    def num_updates(self) -> int:
        return self._progress.updates

    @property
    def unfinished_steps(self) -> int:
        """The updates left in a fit that was stopped. `fit` with no `steps` takes them."""
        return trainer.remaining if (trainer := self._progress.trainer) else 0

    @property
    def step(self) -> int:
        """The horizontal axis of the logs: env steps plus offline updates."""
        return self._progress.step

    # Files and copies

    def save(self, path: FilePath, *, buffer: bool = False) -> None:
        """Write the agent, with its optimisers, counters and random state, in one atomic step.

        With `buffer`, the replay buffer and the state of an SDE env go in too, so that an online run can
        continue exactly.
        """
        self._progress.require_healthy()
        storage.write(path, "agent", self._state(replay=buffer))

    @classmethod
    def load(cls, path: FilePath, env: AnyEnv | None = None, **arguments: Any) -> Self:
        """`ctrl_agents.load`, for a subclass of your own."""
        return persistence.load({cls.algorithm(): cls}, path, env, **arguments)

    def _state(self, *, replay: bool) -> dict[str, Any]:
        records = replay and "_recorder" in vars(self)
        return {
            "algorithm": self.algorithm(),
            "observation_space": describe(self.observation_space),
            "action_space": describe(self.action_space),
            "arguments": {"dt": self.dt, "seed": self.seed, **asdict(self.options)},
            "given": self._builder.given,
            "network": self._builder.network is not None,
            "env_dt": self._problem.env_dt,
            "rngs": [rng.bit_generator.state for rng in self._rngs],
            **self._progress.state(replay=replay),
            "columns": asdict(self.columns),
            "explorer": self._acting.explorer_state(),
            "buffer": self.buffer.state() if records else None,
            "limits": self._online.limits_state() if "_online" in vars(self) else None,
            "filters": self._online.state() if records else None,
            "episode": {"acting": self._acting.state(), "recorder": records and self._recorder.state()}
            if replay
            else None,
            "env": self._interaction.state() if replay and self._interaction else None,
        }

    def _restore(self, state: dict[str, Any], *, keeps_env_dt: bool) -> None:
        if keeps_env_dt:
            self._problem = replace(self._problem, env_dt=state["env_dt"])
        self._progress.restore(state, self._builder)
        for rng, saved in zip(self._rngs, state["rngs"], strict=True):
            rng.bit_generator.state = saved
        self._acting.restore_explorer(state["explorer"])
        if state["buffer"]:
            self.buffer.restore(state["buffer"])
            self._online.restore(state["filters"])
        if state.get("limits"):
            self._online.restore_limits(state["limits"])
        if episode := state["episode"]:
            if episode["recorder"]:
                self._recorder.restore(episode["recorder"])
            self._acting.restore(episode["acting"], self._recorder.carries_on if episode["recorder"] else None)
        if self._interaction:
            self._interaction.restore(state["env"])
        if running := state.get("running"):  # what a copy has, and a file has not
            self._progress.failure, self.logger.latest, self.logger.labels = (running[k] for k in RUNNING)
            if self._interaction:
                self._interaction.seeded = running["seeded"]

    def _reduced(self, env: AnyEnv | None) -> tuple[Any, ...]:
        builder, logger = self._builder, self.logger
        arguments = {"device": self.device, "log_dir": logger.folder, "network": builder.network}
        running: dict[str, Any] = dict(
            zip(RUNNING, (self._progress.failure, logger.latest, logger.labels), strict=True)
        )
        running["seeded"] = bool(self._interaction and self._interaction.seeded)
        state = {**self._state(replay=True), "running": running}
        own = {name: value for name, value in vars(self).items() if name not in self.PARTS}
        given = arguments | ({"basis": builder.basis} if builder.basis else {})
        return *persistence.reduced(type(self), state, env, given), own or None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy goes the way of a file, so it shares no memory with the original."""
        return self._reduced(None if persistence.has_workers(self.env) else self.env)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        env = persistence.copy_or_share(self.env, memo)
        memo[id(env)] = env
        rebuild, arguments, own = self._reduced(env)
        memo[id(self)] = twin = rebuild(*copy.deepcopy(arguments, memo))
        vars(twin).update(copy.deepcopy(own or {}, memo))
        return twin

    def __copy__(self) -> Self:
        return copy.deepcopy(self, {id(self.env): self.env})
