"""When an online agent starts to learn, how often it updates and how much it explores, all in physical time."""

from dataclasses import dataclass

from ctrl_envs.checks import Array

MAX_BACKLOG = 256  # updates in one call
EXPLORATION_UPDATES = 2000  # over which the share of random play falls from 1


@dataclass
class Schedule:
    rows_needed: int  # before the next look at the buffer as a whole
    timesteps: int = 0
    offline_steps: int = 0
    fresh_time: float = 0.0  # observed since updates were last due
    owed: float = 0.0
    exploration_decays: bool = True
    is_masked: bool = False  # whether any step or row has come with a mask
    awaits_ending: bool = False  # whether the learner was chosen from a warm-up that held no termination
    hidden_state_test_at: int = 0  # the `timesteps` of the next test, or −1 if there is none to come

    def warmed_up(self, rows: int, needed: float, capacity: int) -> bool:
        """Whether the buffer has the rows that its own time scale calls for. If not, set the next look."""
        needed = min(needed, capacity)
        if rows < needed:
            self.rows_needed = min(int(min(needed, 1.5 * rows)) + 1, capacity)
        return rows >= needed

    def count(self, copies: int, dt: float | Array) -> None:
        """One step of each copy of the env."""
        self.timesteps += copies
        self.fresh_time += copies * dt if isinstance(dt, float) else float(dt.sum())

    def take_fresh_time(self) -> float:
        fresh, self.fresh_time = self.fresh_time, 0.0
        return fresh

    def updates_due(self, fresh_time: float, interval: float) -> int:
        """The updates that this much new experience earns, or one if there is none."""
        self.owed += min(fresh_time / interval, MAX_BACKLOG) if fresh_time else 1
        due = int(self.owed + 1e-9)
        self.owed -= due
        return due

    def exploration_rate(self, updates: int, final: float) -> float:
        falling = 1 - updates / EXPLORATION_UPDATES if self.exploration_decays and not self.offline_steps else 0.0
        return max(falling, final)

    def has_settled(self, updates: int) -> bool:
        """Whether the random play of the start is over."""
        return not self.exploration_rate(updates, 0.0)
