"""When an online agent starts to learn and how often it updates, both in physical time."""

from dataclasses import dataclass

WARM_UP = 250  # strides of random play before the first update
UPDATES_PER_STRIDE = 2
MAX_BACKLOG = 256  # updates in one call


@dataclass
class Schedule:
    rows_needed: int
    timesteps: int = 0
    offline_steps: int = 0
    updated_at: int = 0  # `timesteps` when updates were last due
    owed: float = 0.0

    def warmed_up(self, rows: int, stride_steps: float, capacity: int) -> bool:
        """Whether the buffer spans enough of the time scale that it shows. If not, plan the next look."""
        needed = min(WARM_UP * stride_steps, capacity)
        if rows < needed:
            self.rows_needed = min(int(min(needed, 1.5 * rows)) + 1, capacity)
        return rows >= needed

    def take_fresh(self) -> int:
        """The steps observed since the last call."""
        fresh, self.updated_at = self.timesteps - self.updated_at, self.timesteps
        return fresh

    def updates_due(self, fresh: int, dt: float, stride: float, interval: float | None) -> int:
        """The updates that `fresh` steps earn, or one if there are none."""
        earned = fresh * dt / (interval or max(dt, stride / UPDATES_PER_STRIDE))
        self.owed += min(earned, MAX_BACKLOG) if fresh else 1
        due = int(self.owed + 1e-9)
        self.owed -= due
        return due
