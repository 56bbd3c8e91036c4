"""What every agent does: learn online or from data, act, and save itself. Subclasses choose the target."""

import copy
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch
from tqdm.auto import tqdm

from ctrl_agents import storage
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.recorder import Recorder
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.env_info import AnyEnv, autoreset_mode, read_dt, read_number, single_spaces
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.exploration import Explorer
from ctrl_agents.heads.bases import lay_out
from ctrl_agents.learners.actor_critic import ActorCritic
from ctrl_agents.learners.base import Learner, Parts
from ctrl_agents.learners.linear import LinearLearner
from ctrl_agents.learners.q_network import QNetwork
from ctrl_agents.options import Options, resolve
from ctrl_agents.plan import Plan
from ctrl_agents.q_function import QFunction
from ctrl_agents.spaces import describe, env_actions, rebuild
from ctrl_agents.storage import FilePath
from ctrl_agents.targets.base import Target, Units
from ctrl_agents.targets.drift import Drift
from ctrl_agents.training.interaction import Interaction
from ctrl_agents.training.logger import Logger
from ctrl_agents.training.trainer import Trainer
from ctrl_envs.checks import Array, count, positive

Callback = Callable[[Any], bool | None]
Callbacks = Callback | Sequence[Callback] | None

WARM_UP = 250  # strides of random play before the first update
EXPLORATION_UPDATES = 2000  # over which the share of random play falls from 1
UPDATES_PER_STRIDE = 2
MAX_BACKLOG = 256  # updates in one call
LOG_EVERY = 200  # updates


class Agent(QFunction):
    """Give an env, or `observation_space`, `action_space` and `dt`.

    Args:
        env: A Gymnasium env or vector env.
        dt: The time between observations. By default the unwrapped env's `dt` or `tau`.
        seed: Reproduces a run. No global random state is read or changed.
        device: A torch device.
        log_dir: A folder for TensorBoard events.
        **options: `beta`, `head`, `max_handling` and the others in docs/api.md.
    """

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
        super().__init__(observation_space, action_space)
        self.dt = positive("dt", read_dt(env) if env is not None and dt is None else dt)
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
        self.seed = (
            int(np.random.default_rng().integers(2**31)) if seed is None else count("seed", seed, least=0)
        )
        self.logger = Logger(log_dir)
        self.num_timesteps = 0
        self.buffer = ReplayBuffer(self.options.buffer_size or 0, observation_space, action_space, self.dt)
        # Acting draws on its own stream, so that a call to `predict` does not change what is learned.
        self._rng, acting, self._predicting = np.random.default_rng(self.seed).spawn(3)
        self._acting, self._explorer = acting, Explorer(self.action_space, self.dt, acting)
        self._recorder = Recorder(self.buffer, observation_space, self.action_space, autoreset_mode(env))
        self._interaction = None if env is None else Interaction(env, acting)
        self._trainer: Trainer | None = None
        self._offline_steps = 0
        self._rows_needed = self.options.learning_starts or min(
            self.options.batch_size or 0, self.buffer.capacity
        )
        self._updated_at = 0  # `num_timesteps` at the last call to `update`
        self._updates_owed = 0.0

    # What differs between algorithms

    def _make_target(self, plan: Plan, units: Units, drift: Drift) -> Target:
        raise NotImplementedError

    def _check_options(self) -> None:
        """Refuse options that this algorithm has no use for."""

    def _make_network_learner(self, parts: Parts) -> Learner:
        return ActorCritic(parts) if self.options.actor else QNetwork(parts)

    # What was chosen

    @property
    def env(self) -> AnyEnv | None:
        return self._interaction.env if self._interaction else None

    @property
    def beta(self) -> float | None:
        """The discount rate. If it is left to the agent, it is None until there is data."""
        return self._learner.plan.beta if self._learner else self.options.beta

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
        return self.num_timesteps + self._offline_steps

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force, with those chosen from the data once there is some."""
        settings = {
            "algorithm": type(self).__name__,
            "dt": self.dt,
            "seed": self.seed,
            **asdict(self.options),
        }
        if learner := self._learner:
            settings.update(
                beta=learner.plan.beta, stride=learner.plan.stride, learning_rate=learner.learning_rate
            )
            settings.update(tau=learner.plan.tau if self.uses_generator else None)
        return {name: value for name, value in settings.items() if value is not None}

    def _parts(self, plan: Plan) -> Parts:
        return Parts(
            plan, self.options, self.action_space, self.device, self._rng, self._make_target, self._basis
        )

    def _build(self, plan: Plan, layout: dict[str, Any]) -> Trainer:
        parts = self._parts(plan)
        learner = (
            LinearLearner(parts, layout)
            if self.options.head == "linear"
            else self._make_network_learner(parts)
        )
        return Trainer(learner, self._rng)

    def _start(self, plan: Plan, data: Transitions) -> Trainer:
        return self._build(plan, lay_out(self.options, plan.scaling, data, self._rng))

    def _adopt(self, trainer: Trainer | None) -> None:
        self._trainer, self._learner = trainer, trainer.learner if trainer else None

    # Acting

    def act(self, obs: Any, deterministic: bool = False) -> Any:
        """An action that the env accepts, or a batch of them for a vector env. Explores unless deterministic."""
        rows, single = self._rows(obs)
        if deterministic:
            action = self._greedy(rows)
        elif self._learner is None:
            action = self._explorer.wander(len(rows))
        else:
            action = self._explore(self._explorer, rows)
        action = env_actions(self.action_space, action)
        return action[0] if single else action

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, None]:
        """`(action, None)` for one observation or a batch, as in Stable-Baselines3. Calls are independent."""
        rows, single = self._rows(observation)
        if deterministic:
            action = self._greedy(rows)
        else:
            explorer = Explorer(self.action_space, self.dt, self._predicting)
            action = (
                self._explore(explorer, rows, independent=True)
                if self._learner
                else explorer.uniform(len(rows))
            )
        action = env_actions(self.action_space, action)
        return (action[0, ...] if single else action), None

    @property
    def exploration_rate(self) -> float:
        """The share of time that `act` now gives to random actions."""
        falling = 0.0 if self._offline_steps else 1 - self.num_updates / EXPLORATION_UPDATES
        return max(falling, self.options.exploration or 0.0)

    def _explore(self, explorer: Explorer, rows: Array, *, independent: bool = False) -> Array:
        assert self._learner
        plan = self._learner.plan
        stride = self.dt if independent else plan.stride
        return explorer.perturb(self._greedy(rows), self.exploration_rate, stride, plan.scaling.action_scale)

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
        self.num_timesteps += self._recorder.record(
            obs, action, reward, next_obs, terminated, truncated, info
        )

    def update(self) -> None:
        """Learn from the buffer. Does nothing until there is enough data.

        It takes the gradient steps that the time observed since the last call has earned: by default at
        most one for each transition. With nothing new observed, it takes one.
        """
        self._require_online()
        fresh, self._updated_at = self.num_timesteps - self._updated_at, self.num_timesteps
        if len(self.buffer) < self._rows_needed or not (trainer := self._trainer or self._end_warm_up()):
            return
        interval = self.options.update_interval or max(
            self.dt, trainer.learner.plan.stride / UPDATES_PER_STRIDE
        )
        self._updates_owed += min(fresh * self.dt / interval, MAX_BACKLOG) if fresh else 1
        while self._updates_owed > 1 - 1e-9:
            self._updates_owed -= 1
            with self._watching():
                trainer.online(self.buffer)
            if trainer.updates % LOG_EVERY == 0:
                self._log()

    def _require_online(self) -> None:
        self._require_healthy()
        if self.options.solver == "policy_iteration":
            raise ValueError(
                "solver='policy_iteration' works on a fixed data set: call fit, or use solver='sgd'"
            )
        if self.options.order == 2:
            raise ValueError("order=2 needs actions held for two steps: call fit on collect(..., hold=2)")

    def _end_warm_up(self) -> Trainer | None:
        """Start learning, once the buffer spans enough of the time scale that it shows."""
        data = self.buffer.view()
        plan = Plan.choose(data, self.action_space, self.options, self._rng)
        needed = self.options.learning_starts or min(WARM_UP * plan.stride / self.dt, self.buffer.capacity)
        if len(data) < needed:
            self._rows_needed = int(min(needed, 1.5 * len(data))) + 1
        else:
            self._adopt(self._start(plan, data))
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
            message = f"nothing is learned yet: the warm-up needs at least {self._rows_needed:,} steps"
            warnings.warn(message, DataWarning, stacklevel=2)
        return self

    def _play(self, interaction: Interaction, until: int) -> Generator[None, None, None]:
        with closing(interaction.run(self, self._recorder.episodes)) as steps:
            while self.num_timesteps < until:
                yield next(steps)

    # Learning from data

    def fit(
        self,
        data: Transitions,
        steps: int | None = None,
        callback: Callbacks = None,
        progress_bar: bool = False,
    ) -> Self:
        """Learn from `data` alone, by `steps` gradient updates. The replay buffer is left as it is.

        The linear head uses policy iteration, which needs no `steps`, unless `solver="sgd"`.
        """
        self._require_healthy()
        if not isinstance(data, Transitions):
            raise TypeError(f"data must be Transitions, got {type(data).__name__}")
        data = data.for_spaces(self.observation_space, self.action_space).warn_of_problems()
        steps = None if steps is None else count("steps", steps)
        trainer = self._trainer or self._start(
            Plan.choose(data, self.action_space, self.options, self._rng), data
        )
        trainer.study(data)
        before, learner = self._trainer, trainer.learner
        self._adopt(trainer)
        self._log_choices()
        if isinstance(learner, LinearLearner) and self.options.solver != "sgd":
            solved = False
            try:
                solved = self._run(self._solve(learner, data), None, callback, progress_bar)
            finally:  # an iterate on the way belongs to another discount rate, so it is no result
                self._adopt(trainer if solved else before)
            return self
        trainer.begin_fit(steps)
        with self._watching():
            self._run(self._descend(trainer, data), trainer.remaining, callback, progress_bar)
            learner.verify(
                data, self._rng, finished=trainer.planned - trainer.remaining >= learner.default_steps
            )
        return self

    def _descend(self, trainer: Trainer, data: Transitions) -> Generator[None, None, None]:
        for _ in trainer.offline(data):
            self._offline_steps += 1
            if trainer.updates % LOG_EVERY == 0:
                self._log()
            yield

    def _solve(self, learner: LinearLearner, data: Transitions) -> Generator[None, None, None]:
        with closing(learner.solve(data, self._rng)) as iterates:
            for metrics in iterates:
                self._offline_steps += 1
                self.logger.record(metrics, self.step)
                self.logger.record_speed(self.step)
                yield

    # The loop that all of them share

    def _run(
        self, work: Generator[None, None, None], total: int | None, callback: Callbacks, progress_bar: bool
    ) -> bool:
        """Step through `work`. Returns whether it ran to its end."""
        callbacks = [] if callback is None else [callback] if callable(callback) else list(callback)
        start = self.step
        self.logger.start_clock(start)
        with closing(work), tqdm(total=total, desc=type(self).__name__, disable=not progress_bar) as bar:
            try:
                for _ in work:
                    if progress_bar:
                        bar.update(self.step - start - bar.n)
                    answers = [each(self) for each in callbacks]
                    if any(answer is not None and not answer for answer in answers):
                        return False
                return True
            finally:
                self._log()
                self.logger.flush()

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

    def _log_choices(self) -> None:
        assert self._learner
        plan = self._learner.plan
        chosen = {"beta": plan.beta, "stride": plan.stride, "reward_scale": plan.scaling.rate_scale}
        chosen |= {"tau": plan.tau} if self.uses_generator else {}
        chosen |= {f"obs_scale/{i}": float(scale) for i, scale in enumerate(plan.scaling.obs_scale[:16])}
        self.logger.record({f"config/{name}": value for name, value in chosen.items()}, self.step)
        self.logger.record_settings(self.settings)

    # Files

    def save(self, path: FilePath, *, buffer: bool = False) -> None:
        """Write the agent, with its optimisers, counters and random state, in one atomic step.

        With `buffer`, the replay buffer and the state of an SDE env go in too, so that an online run can
        continue exactly.
        """
        self._require_healthy()
        trainer, interaction = self._trainer, self._interaction
        state = {
            "algorithm": type(self).algorithm(),
            "observation_space": describe(self.observation_space),
            "action_space": describe(self.action_space),
            "arguments": {"dt": self.dt, "seed": self.seed, **asdict(self.options)},
            "counters": {name: getattr(self, name) for name in COUNTERS},
            "rngs": [rng.bit_generator.state for rng in (self._rng, self._acting, self._predicting)],
            "explorer": self._explorer.state(),
            "plan": trainer.learner.plan.state() if trainer else None,
            "trainer": trainer.state(replay=buffer) if trainer else None,
            "buffer": self.buffer.state() if buffer else None,
            "env": interaction.state() if buffer and interaction else None,
        }
        storage.write(path, "agent", state)

    @classmethod
    def algorithm(cls) -> str:
        """The name of the package's own class that this is or derives from."""
        return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("ctrl_agents."))

    @classmethod
    def _restored(cls, state: dict[str, Any], env: AnyEnv | None, **arguments: Any) -> Self:
        spaces = {name: rebuild(state[name]) for name in ("observation_space", "action_space")}
        if env is not None:
            QFunction(**spaces).require_fit(env)
        saved = {name: state["arguments"].get(name) for name in ("dt", "seed", *asdict(Options()))}
        agent = cls(env, **({} if env is not None else spaces), **{**saved, **arguments})
        if state["trainer"]:
            trainer = agent._build(
                Plan.restored(state["plan"]), state["trainer"]["learner"].get("layout", {})
            )
            trainer.restore(state["trainer"])
            agent._adopt(trainer)
        for name in COUNTERS:
            setattr(agent, name, state["counters"][name])
        for rng, saved_rng in zip((agent._rng, agent._acting, agent._predicting), state["rngs"], strict=True):
            rng.bit_generator.state = saved_rng
        agent._explorer.restore(state["explorer"])
        if state["buffer"]:
            agent.buffer.restore(state["buffer"])
        if agent._interaction:
            agent._interaction.restore(state["env"])
        return agent


COUNTERS = ("num_timesteps", "_offline_steps", "_rows_needed", "_updated_at", "_updates_owed")


def _usable_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from None
