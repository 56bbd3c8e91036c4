"""What a run of ctrl-train learns from, and is judged on."""

from typing import Any

import numpy as np

from ctrl_agents.cli.config import TrainConfig
from ctrl_agents.cli.entry import import_function
from ctrl_agents.cli.keys import require_used
from ctrl_agents.cli.log_source import read_log
from ctrl_agents.cli.sources import make_data, make_env
from ctrl_agents.data.transitions import Transitions
from ctrl_envs import LQREnv


class Problem:
    """An env, a log, or both. `data` is None if the agent is to learn online."""

    def __init__(self, config: TrainConfig) -> None:
        self._config = config
        self.env = make_env(config.env) if config.env.id else None
        if config.data.is_log:
            require_used(config.data, collects=False)
        self.log = read_log(config.data) if config.data.is_log else None
        self.data: Transitions | None
        if self.log:
            self.data = self.log.data
        elif self.env:
            self.data = make_data(config.data, self.env, config.env.dt, config.agent, config.seed)
            require_used(config.data, collects=self.data is not None)
        else:
            raise ValueError("give env.id, or a log as data.path")
        self.basis = own_basis(config)
        self.network = import_function("agent.network", config.agent.network) if config.agent.network else None

    @property
    def is_lqr(self) -> bool:
        """The default basis is exact for it."""
        return self.log is None and self.env is not None and isinstance(self.env.unwrapped, LQREnv)

    def agent_arguments(self) -> dict[str, Any]:
        if self.env:
            if self.log:
                self.log.require_same_actions(self.env.action_space)
            return {"env": make_env(self._config.env), "dt": self._config.env.dt}
        assert self.log
        if self.log.action_space is None:
            raise ValueError(
                "state the action bounds, which a log cannot show: data.action_low and data.action_high (inf "
                "for none), or data.choices for discrete actions"
            )
        dt = self._config.eval.control_dt or float(np.median(self.log.data.dt))
        return {"observation_space": self.log.observation_space, "action_space": self.log.action_space, "dt": dt}


def own_basis(config: TrainConfig) -> Any:
    """The function that the config names as the linear head's basis, if it names one."""
    name = config.agent.basis or (config.env.basis if config.agent.head != "mlp" else None)
    return import_function("basis", name) if name and ":" in name else None
