"""Metrics, kept in memory and written to TensorBoard. docs/metrics.md lists the tags."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ctrl_agents.core.storage import FilePath

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Logger:
    """`latest` holds the last value of each tag, with or without a folder to write to."""

    def __init__(self, folder: FilePath | None) -> None:
        self.folder = folder
        self.latest: dict[str, float] = {}
        self.labels: dict[str, Any] = {}  # more columns for the HParams table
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

    def record_text(self, tag: str, text: str, step: int) -> None:
        if writer := self.writer:
            writer.add_text(tag, text, step)

    def start_clock(self, step: int) -> None:
        self._clock = time.perf_counter(), step

    def record_speed(self, step: int) -> None:
        """Steps per second since the last call."""
        if self._clock and step > self._clock[1]:
            self.record({"time/fps": (step - self._clock[1]) / (time.perf_counter() - self._clock[0])}, step)
        self.start_clock(step)

    def record_settings(self, settings: Mapping[str, Any]) -> None:
        """Fill this run's row of the HParams table, whose metrics are then the last of each scalar."""
        if writer := self.writer:
            from torch.utils.tensorboard.summary import hparams

            named = {**self.labels, **settings}
            plain = {name: v if isinstance(v, int | float) else str(v) for name, v in named.items()}
            # The row alone: with a table layout too, one run's columns would hide those of the others.
            assert writer.file_writer
            writer.file_writer.add_summary(hparams(plain, {})[1])

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()

    def close(self) -> None:
        """Release the event file. Recording again opens a new one."""
        if self._writer:
            self._writer.close()
            self._writer = None
