"""The one way in which every learner is fed: batches, step-size schedules and counters."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.learners.base import Learner
from ctrl_agents.targets.base import Batch, Target
from ctrl_envs.checks import Array

Places = Callable[[Array], Array]  # where in a buffer the rows of these ages are
BLOCK_ROWS = 8192  # rows are drawn and prepared for many batches at once, which spreads the overhead


class Trainer:
    ANALYSE_EVERY = 512  # updates; less often once the buffer is large
    POOL_SAMPLES = 8  # online, a prepared row is kept for so many blocks
    # Updates over which the step size comes back after a fit. A sudden one can throw the factor of Q's curvature to
    # its other sign, and the average of the weights then passes through a Q with no curvature at all.
    RAMP = 300
    OFFLINE_TARGET_RATE = 0.055
    STALE = 30_000  # a row's age, in updates

    def __init__(self, learner: Learner, rng: np.random.Generator) -> None:
        self.learner, self._rng = learner, rng
        self.updates = 0
        self.inherited = 0  # those among them that an earlier learner took, before the agent began again
        self.planned = self.remaining = 0  # updates of the current fit
        self.lr_factor = 1.0
        self.next_analysis = 0
        self.marks_stale_rows = False
        self._pool: Batch = {}
        self._pending: list[Batch] = []

    @property
    def _batch_size(self) -> int:
        return self.learner.options.batch_size or 0

    @property
    def _per_block(self) -> int:
        return max(1, BLOCK_ROWS // self._batch_size)

    def _prepare(self, data: Transitions, index: Array, target: Target | None = None, *, refit: bool = False) -> Batch:
        target, rows = target or self.learner.target, self.learner.hyper.scaling.rows(data[index])
        self.learner.update_statistics(rows)
        if refit:
            target.partial_fit(rows)
        batch = target.prepare(data, index, rows)
        if data.next_mask is not None and self.learner.masks_target:
            allowed = data.next_mask[target.last_rows(data, index)]
            batch["allowed"] = self.learner.units.tensor(1.0 * (allowed | ~allowed.any(axis=1, keepdims=True)))
        elif data.next_mask is not None:
            message = "Action masks hold in acting, but not in this learner's target: use the default network."
            warnings.warn(message, DataWarning, stacklevel=1)
        return batch

    def _split(self, block: Batch, batches: int = 1) -> list[Batch]:
        whole, rest = divmod(block["obs"].shape[0], size := batches * self._batch_size)
        sizes = [size] * whole + [rest] * (rest > 0)
        pieces = zip(*(column.split_with_sizes(sizes) for column in block.values()), strict=True)
        return [dict(zip(block, piece, strict=True)) for piece in pieces]

    def _with_goals(self, rows: Batch) -> list[Batch]:
        if self.learner.shared_goals == 1:
            return self._split(rows)
        with torch.inference_mode(not self.learner.uses_autograd):
            return self._split(self.learner.with_goals(rows))

    def _step(self, batch: Batch, lr_factor: float, target_rate: float, averaging: float) -> None:
        self.lr_factor, learner = lr_factor, self.learner
        with torch.inference_mode(not learner.uses_autograd):
            learner.update(batch, lr_factor)
            learner.update_targets(target_rate, averaging)
        self.updates += 1

    def take(self, update: Callable[[], None], target_rate: float, averaging: float) -> None:
        """One of the planned updates, where the fit has a loop of its own."""
        with torch.inference_mode(not self.learner.uses_autograd), self.learner.own_randomness():
            update()
            self.learner.update_targets(target_rate, max(averaging, 1 / (1 + self.updates)))
        self.updates, self.remaining = self.updates + 1, self.remaining - 1

    def analyse(self, data: Transitions, steps: int = 0) -> None:
        """Turn to a fixed data set, for a fit of so many updates."""
        self.learner.target.usable(data)  # refuses unsuitable data before anything changes
        self.learner.analyse(data, self._rng, steps=steps)
        self._pool, self._pending, self.next_analysis = {}, [], 0

    def begin_fit(self, data: Transitions, steps: int | None) -> None:
        """Schedule `steps` updates. Without a number: the rest of a fit that was stopped, or else the default."""
        planned = steps or (self.planned if self.remaining else self.learner.default_steps)
        self.analyse(data, planned)
        if steps or not self.remaining:
            self.planned = self.remaining = planned

    def offline(self, data: Transitions, steadying: int = 1) -> Iterator[None]:
        """Take the planned updates on analysed data, with a step size that falls to 0. Yields after each.

        The policy averages the weights of about `steadying` updates, and more towards the end.
        """
        for part in self._parts(data, self.remaining):
            for batch in self._with_goals(part):
                in_tail = int(self.learner.averaged_tail * self.planned) - self.remaining + 1
                averaging = 1 / max(min(steadying, 1 + self.updates), in_tail)
                self._step(batch, self.remaining / self.planned, self.OFFLINE_TARGET_RATE, averaging)
                self.remaining -= 1
                yield
                if not self.remaining:
                    return

    def _parts(self, data: Transitions, steps: int) -> Iterator[Batch]:
        """Without end, the rows of as many batches as share their goals."""
        usable, shared = self.learner.target.usable(data), self.learner.shared_goals
        size, each = self._per_block * self._batch_size, shared * self._batch_size
        while 2 * len(usable) > steps * self._batch_size:
            yield from self._split(self._prepare(data, usable[self._rng.integers(len(usable), size=size)]), shared)
        if len(usable) < 4 * size:  # each row will be drawn several times, so prepare it once
            table = self.table(data, usable)
            while True:
                yield from self._split(self._draw(table), shared)
        order = np.resize(self._rng.permutation(usable), each * math.ceil(len(usable) / each))
        yield from itertools.cycle(self._split(self.table(data, order), shared))  # passes over these cost nothing

    def table(self, data: Transitions, index: Array, target: Target | None = None) -> Batch:
        starts = range(0, len(index), BLOCK_ROWS)
        parts = [self._prepare(data, index[start : start + BLOCK_ROWS], target) for start in starts]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _draw(self, table: Batch) -> Batch:
        index = self.learner.units.tensor(
            self._rng.integers(len(table["obs"]), size=self._per_block * self._batch_size)
        )
        return {name: column.index_select(0, index) for name, column in table.items()}

    @property
    def needs_rows(self) -> bool:
        """Whether the next online update takes new ones from the buffer."""
        return not self._pending

    @property
    def is_due_for_analysis(self) -> bool:
        """Whether the next online update analyses the buffer anew."""
        return self.needs_rows and self.updates >= self.next_analysis

    @classmethod
    def between_analyses(cls, rows: int) -> int:
        """In updates, for a buffer of so many `rows`."""
        return max(cls.ANALYSE_EVERY, rows // 250)

    def online(self, buffer: Callable[[], Transitions], places: Places) -> None:
        """Take one update on a buffer that is still growing."""
        if self.needs_rows:
            self._renew_pool(buffer(), places)
            self._pending = self._split(self._draw(self._pool), self.learner.shared_goals)
        if self._pending[-1]["obs"].shape[0] > self._batch_size:
            self._pending += self._with_goals(self._pending.pop())
        learner = self.learner  # the updates of an earlier fit count too, or its result would be shaken up
        age = self.updates - self.inherited
        lr_factor = min(1 / math.sqrt(1 + age / learner.settling), self.lr_factor + 1 / self.RAMP)
        averaging = 1 / min(1 + age / 10, learner.averaged_updates)
        self._step(self._pending.pop(), lr_factor, learner.online_target_rate, averaging)

    def _renew_pool(self, data: Transitions, places: Places) -> None:
        """Batches come from a pool of prepared rows, the oldest of which make way for a new random sample."""
        if self.is_due_for_analysis:
            self.learner.analyse(data, self._rng, steps=None)
            self.next_analysis = self.updates + self.between_analyses(len(data))
        fresh = self._per_block * self._batch_size // self.learner.target.reuse
        if not self._pool:
            self._pool = self._sample(data, places, self.POOL_SAMPLES * fresh, self.table)
        new = self._sample(data, places, fresh, partial(self._prepare, refit=True))
        if new.keys() != self._pool.keys():  # as when the first mask has come
            self._pool = self._sample(data, places, self.POOL_SAMPLES * fresh, self.table)
        self._pool = {name: torch.cat([column[fresh:], new[name]]) for name, column in self._pool.items()}

    def _sample(
        self, data: Transitions, places: Places, size: int, prepare: Callable[[Transitions, Array], Batch]
    ) -> Batch:
        if not (learner := self.learner).recency:
            return prepare(data, self._rng.integers(len(data), size=size))
        ages = (len(data) * self._rng.random(size) ** (1 + learner.recency)).astype(int)
        rows = prepare(data, places(ages))
        if self.marks_stale_rows:
            updates = ages * learner.hyper.scaling.dt / learner.update_interval
            rows["stale"] = learner.units.tensor(1.0 * (updates > self.STALE))
        return rows

    def metrics(self) -> dict[str, float]:
        """The last update, in the user's units."""
        learner = self.learner
        scale, error = learner.units.scale, math.sqrt(learner.last_loss) * learner.units.scale
        return {
            "train/loss": learner.last_loss,
            "train/residual": error / learner.target.span,
            "train/q_mean": float(learner.last_q.detach().mean()) * scale + learner.units.offset,
            "train/q_std": float(learner.last_q.detach().std(correction=0)) * scale,
            "train/learning_rate": self.lr_factor * learner.learning_rate,
            "train/beta": learner.hyper.beta,
            "train/n_updates": self.updates,
            **learner.metrics(),
            **(learner.hyper.prices.metrics() if learner.hyper.prices else {}),
        }

    def state(self, *, replay: bool) -> dict[str, Any]:
        return {
            "learner": self.learner.state(replay=replay),
            "updates": self.updates,
            "inherited": self.inherited,
            "lr_factor": self.lr_factor,
            "planned": self.planned,
            "remaining": self.remaining,
            "next_study": self.next_analysis if replay else 0,
            "pool": self._pool if replay else {},
            "pending": self._pending if replay else [],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.learner.restore(state["learner"])
        self.updates, self.inherited = state["updates"], state["inherited"]
        self.planned, self.remaining = state["planned"], state["remaining"]
        self.next_analysis, self.lr_factor = state["next_study"], state.get("lr_factor", 1.0)
        self._pool, *self._pending = (
            {name: self.learner.units.tensor(column) for name, column in batch.items()}
            for batch in (state["pool"], *state["pending"])
        )
