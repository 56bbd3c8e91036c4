"""A replay buffer as a learner with memory sees it."""

from typing import Any

import numpy as np

from ctrl_agents.data.buffer import MAX_LINK, ReplayBuffer, grown
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.checks import Array


class FilteredReplay:
    """The buffer keeps what was observed. This keeps the filters for its rows, and catches up when it is read."""

    def __init__(self, bank: FilterBank | RateLimit) -> None:
        self.bank, self._done = bank, 0
        self._inputs: dict[str, Array] = {}

    def view(self, buffer: ReplayBuffer) -> Transitions:
        data, oldest = buffer.view(), buffer.added - len(buffer)
        self._inputs = self._inputs or {
            name: rows[:0] for name, rows in self.bank.columns(data[:1], np.array([-1])).items()
        }
        if len(self._inputs["obs"]) < len(data):
            size = min(buffer.capacity, 2 * len(data))
            self._inputs = {name: grown(rows, size) for name, rows in self._inputs.items()}
        if (first := max(self._done, oldest)) < buffer.added:
            self._catch_up(data, np.arange(max(oldest, first - MAX_LINK), buffer.added), first, buffer.capacity)
        self._done = buffer.added
        return data.with_columns(**{name: rows[: len(data)] for name, rows in self._inputs.items()})

    def _catch_up(self, data: Transitions, recent: Array, first: int, capacity: int) -> None:
        """Rows are counted from the first that was ever added. Those from `first` on are new."""
        new, ahead = recent[recent >= first] % capacity, data.links.ahead[recent % capacity]
        leads_in = (ahead > 0) & (recent + ahead >= first)
        source, place = recent[leads_in], (recent + ahead)[leads_in] - first
        previous, start = np.full(len(new), -1), self.bank.first_inputs(data[new])
        previous[place] = np.maximum(source - first, -1)
        start[place[source < first]] = self._inputs["next_obs"][source[source < first] % capacity]
        for name, rows in self.bank.columns(data[new], previous, start).items():
            self._inputs[name][new] = rows

    def state(self) -> dict[str, Any]:
        return {"done": self._done, **{name: rows[: self._done] for name, rows in self._inputs.items()}}

    def restore(self, state: dict[str, Any]) -> None:
        self._done, self._inputs = state["done"], {name: rows for name, rows in state.items() if name != "done"}
