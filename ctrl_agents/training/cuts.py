"""Ending the episodes of a vector env's copies ahead of their time limit."""

from dataclasses import dataclass

import numpy as np

from ctrl_agents.data.recorder import Recorder
from ctrl_agents.limits.watch import Watch
from ctrl_agents.training.progress import Progress
from ctrl_agents.training.write_offs import WriteOffs
from ctrl_envs.checks import Array


@dataclass(frozen=True)
class Cuts:
    progress: Progress
    recorder: Recorder
    step_limit: float | None
    watch: Watch | None
    write_offs: WriteOffs

    def after_step(self, due: Array) -> Array:
        """End the episodes of the copies that are `due`, and of those that are lost. Returns them all."""
        assert self.step_limit
        episodes, limit, lost, copies = self.recorder.episodes, round(self.step_limit), self._lost(), due.copy()
        copies[list(lost)] = True
        for each in np.flatnonzero(copies).tolist():
            if each in lost:
                episodes.write_off(each, limit, lost[each])
            else:
                episodes.cut_short(each, limit)
        self.recorder.cut_short(copies)
        (self.watch or self.write_offs).forget(copies)
        return copies

    def _lost(self) -> dict[int, float]:
        """None under a limit, whose price must see what a lost episode goes on to cost."""
        if self.watch or not (step := self.recorder.last_step):
            return {}
        self.write_offs.add(step)
        if not (trainer := self.progress.trainer):
            return {}
        floor = 0.0 if self.recorder.episodes.has_terminated else trainer.learner.hyper.scaling.rate_mean
        lost = self.write_offs.due(trainer.learner, floor)
        trainer.marks_stale_rows |= bool(lost)  # the rows that they would have given keep the value of lying there low
        return lost
