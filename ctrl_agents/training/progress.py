"""What an agent has learned so far. It changes only by adopting a result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.running_log import LEAST_ROWS
from ctrl_agents.control.verdict import Check, restored_check
from ctrl_agents.core.options import NAMES, Options
from ctrl_agents.data.columns import Columns
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.learners.base import Learner
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.on_paths import verdict_on
from ctrl_agents.training.schedule import Schedule
from ctrl_agents.training.scout import Scout
from ctrl_agents.training.trainer import Trainer


@dataclass(frozen=True)
class Learned:
    """The result of a fit, or where online learning stands."""

    trainer: Trainer
    check: Check | None = None
    kept_rows: Transitions | None = None  # of the log, until online learning takes them into its buffer
    scout: Scout | None = None

    @cached_property
    def verdict(self) -> Check | None:
        """The check. Where the fit needed none, one is made from the kept rows when it is first asked for."""
        rows = self.kept_rows
        if self.check or rows is None or len(rows) < LEAST_ROWS or not rows.links.are_trajectories:
            return self.check
        return verdict_on(self.trainer.learner, rows, np.random.default_rng(0), self.trainer.planned)


class Progress:
    def __init__(self, schedule: Schedule, columns: Columns) -> None:
        self.schedule, self._columns = schedule, columns
        self._learned: Learned | None = None
        self.failure: str | None = None

    def adopt(self, learned: Learned, data: Transitions | None = None) -> None:
        """`data` is the log that it comes from, whose column names then hold."""
        self._learned, self._columns = learned, self._columns if data is None else self._columns.completed(data)

    @contextmanager
    def showing(self, trainer: Trainer, data: Transitions) -> Iterator[None]:
        """Let callbacks see a fit that is under way, and then go back to what was there."""
        before = self._learned, self._columns
        self.adopt(Learned(trainer), data)
        try:
            yield
        finally:
            self._learned, self._columns = before

    @property
    def learned(self) -> Learned | None:
        return self._learned

    @property
    def columns(self) -> Columns:
        return self._columns

    @property
    def trainer(self) -> Trainer | None:
        return self._learned.trainer if self._learned else None

    @property
    def learner(self) -> Learner | None:
        return self._learned.trainer.learner if self._learned else None

    @property
    def scout(self) -> Scout | None:
        return self._learned.scout if self._learned else None

    @property
    def check(self) -> Check | None:
        return self._learned.check if self._learned else None

    @property
    def updates(self) -> int:
        return self._learned.trainer.updates if self._learned else 0

    @property
    def step(self) -> int:
        return self.schedule.timesteps + self.schedule.offline_steps

    def require_healthy(self) -> None:
        if self.failure:
            raise DivergenceError(f"this agent cannot be used, since its training diverged: {self.failure}")

    def trained(self) -> Learner:
        self.require_healthy()
        if self._learned is None:
            raise ValueError("the agent has not learned anything yet")
        return self._learned.trainer.learner

    @contextmanager
    def failing_on_divergence(self) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            self.failure = str(error)
            raise

    def state(self, *, replay: bool) -> dict[str, Any]:
        learned = self._learned
        return {
            "schedule": asdict(self.schedule),
            "plan": learned and learned.trainer.learner.hyper.state(),
            "trainer": learned and learned.trainer.state(replay=replay),
            "check": learned and learned.check and learned.check.state(),
            "kept_rows": learned.kept_rows.state() if learned and learned.kept_rows else None,
            "scout": learned and learned.scout and learned.scout.state(replay=replay),
        }

    def restore(self, state: dict[str, Any], builder: Builder) -> None:
        """The stored options stand, whatever the defaults have become since."""
        self.schedule, saved = Schedule(**state["schedule"]), state["arguments"]
        self._columns = Columns(**state["columns"]) if state["columns"] else self._columns
        if not state["trainer"]:
            return
        hyper = Hyperparameters.restored(state["plan"])
        if builder.dt != saved["dt"]:
            if hyper.observer:
                raise ValueError(
                    f"this controller was designed and checked for dt={saved['dt']}: fit one for {builder.dt}"
                )
            hyper.update_interval = max(builder.dt, min(hyper.update_interval, hyper.stride / 2))
        options = replace(Options(**{name: saved.get(name) for name in NAMES}), form=hyper.form)
        trainer = builder.build(builder.spec(hyper, options), state["trainer"]["learner"].get("layout", {}))
        trainer.restore(state["trainer"])
        kept = state["kept_rows"] and Transitions.restored(state["kept_rows"])
        scout = state["scout"] and Scout.restored(state["scout"], builder)
        self.adopt(Learned(trainer, state["check"] and restored_check(state["check"]), kept, scout))
