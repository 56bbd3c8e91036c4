"""Metrics, kept in memory and written to TensorBoard. docs/metrics.md lists the tags."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ctrl_agents.storage import FilePath

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Logger:
    """`latest` holds the last value of each tag, with or without a folder to write to."""

    def __init__(self, folder: FilePath | None) -> None:
        self.folder = folder
        self.latest: dict[str, float] = {}
        self._writer: SummaryWriter | None = None
        self._clock: tuple[float, int] | None = None

    @property
    def writer(self) -> "SummaryWriter | None":
        if self._writer is None and self.folder is not None:
            from torch.utils.tensorboard import SummaryWriter  # slow to import, and often not needed

            self._writer = SummaryWriter(str(self.folder))
        return self._writer

    def record(self, metrics: Mapping[str, float], step: int) -> None:
        self.latest.update(metrics)
        if writer := self.writer:
            for tag, value in metrics.items():
                writer.add_scalar(tag, value, step)

    def start_clock(self, step: int) -> None:
        self._clock = time.perf_counter(), step

    def record_speed(self, step: int) -> None:
        """Steps per second since the last call."""
        if self._clock and step > self._clock[1]:
            self.record({"time/fps": (step - self._clock[1]) / (time.perf_counter() - self._clock[0])}, step)
        self.start_clock(step)

    def record_settings(self, settings: Mapping[str, Any], metrics: Mapping[str, float], step: int) -> None:
        """Fill this run's row of the HParams table."""
        if writer := self.writer:
            plain = {
                name: value if isinstance(value, int | float) else str(value)
                for name, value in settings.items()
                if value is not None
            }
            writer.add_hparams(plain, dict(metrics), run_name=".", global_step=step)

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()

    def close(self) -> None:
        """Release the event file. Recording again opens a new one."""
        if self._writer:
            self._writer.close()
            self._writer = None
