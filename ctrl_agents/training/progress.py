"""What an agent has learned so far. Online learning and fitting write it, and acting reads it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ctrl_agents.control.check import LoopCheck
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.base import Learner
from ctrl_agents.training.schedule import Schedule
from ctrl_agents.training.trainer import Trainer


@dataclass
class Progress:
    schedule: Schedule
    columns: Columns
    trainer: Trainer | None = None
    failure: str | None = None
    check: LoopCheck | None = None
    kept_rows: Transitions | None = None  # from the last fit, until online learning takes them into its buffer

    @property
    def learner(self) -> Learner | None:
        return self.trainer.learner if self.trainer else None

    @property
    def updates(self) -> int:
        return self.trainer.updates if self.trainer else 0

    @property
    def step(self) -> int:
        return self.schedule.timesteps + self.schedule.offline_steps

    def require_healthy(self) -> None:
        if self.failure:
            raise DivergenceError(f"this agent cannot be used, since its training diverged: {self.failure}")

    def trained(self) -> Learner:
        self.require_healthy()
        if self.trainer is None:
            raise ValueError("the agent has not learned anything yet")
        return self.trainer.learner

    @contextmanager
    def failing_on_divergence(self) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            self.failure = str(error)
            raise
