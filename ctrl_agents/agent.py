"""An agent as a whole: one that learns, acts, and goes into a file and back."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.core import storage
from ctrl_agents.core.env_info import AnyEnv, own_dt
from ctrl_agents.core.options import Options
from ctrl_agents.core.spaces import describe, rebuild
from ctrl_agents.core.storage import FilePath
from ctrl_agents.learning import Learning
from ctrl_agents.policies.q_function import QFunction
from ctrl_agents.training.schedule import Schedule


class Agent(Learning):
    """Give an env, or `observation_space`, `action_space` and `dt`.

    Args:
        env: A Gymnasium env or vector env.
        dt: The time between observations. By default the unwrapped env's `dt` or `tau`.
        seed: Reproduces a run. No global random state is read or changed.
        device: A torch device.
        log_dir: A folder for TensorBoard events.
        **options: `beta`, `head`, `max_handling` and the others in docs/api.md.
    """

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
            "env_dt": self._env_dt,
            "schedule": asdict(self._schedule),
            "rngs": [rng.bit_generator.state for rng in (self._rng, self._acting, self._predicting)],
            "explorer": self._explorer.state(),
            "plan": trainer.learner.hyper.state() if trainer else None,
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
        spaces: dict[str, Any] = {name: rebuild(state[name]) for name in ("observation_space", "action_space")}
        saved = {name: state["arguments"].get(name) for name in ("dt", "seed", *asdict(Options()))}
        if env is not None:
            QFunction(**spaces).require_fit(env)
            if "dt" not in arguments and not np.isclose(own_dt(env) or state["env_dt"], state["env_dt"], 1e-6, 0):
                raise ValueError(f"the agent learned at dt={state['env_dt']}, but the env has {own_dt(env)}: pass dt=")
        if state["buffer"] and arguments.get("dt", saved["dt"]) != saved["dt"]:
            raise ValueError(f"its buffer holds steps of dt={saved['dt']}, so dt cannot change")
        agent = cls(env, **{**({} if env is not None else spaces), **saved, **arguments})
        if state["trainer"]:
            trainer = agent._build(
                Hyperparameters.restored(state["plan"]), state["trainer"]["learner"].get("layout", {})
            )
            trainer.restore(state["trainer"])
            agent._adopt(trainer)
        agent._schedule = Schedule(**state["schedule"])
        if env is None and "dt" not in arguments:
            agent._env_dt = state["env_dt"]
        for rng, saved_rng in zip((agent._rng, agent._acting, agent._predicting), state["rngs"], strict=True):
            rng.bit_generator.state = saved_rng
        agent._explorer.restore(state["explorer"])
        if state["buffer"]:
            agent.buffer.restore(state["buffer"])
        if agent._interaction:
            agent._interaction.restore(state["env"])
        return agent
