"""Turns a signal into a request to stop between two steps, so that a run can save itself."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, NoReturn, Self

REQUEUE = getattr(signal, "SIGUSR2", None)  # what Submitit has Slurm send before it takes a job away


class Interrupted(BaseException):
    """Work that has nothing to save was broken off."""


class StopRequest:
    """A context manager, and a callback that stops training once a signal has come. A second one kills."""

    def __init__(self) -> None:
        self.signal = 0
        self._handlers: dict[int, Any] = {}
        self._needs_no_saving: Callable[[], bool] = bool

    def __enter__(self) -> Self:
        # Slurm's SIGTERM can come before the signal to requeue, so under Submitit it must not end the job.
        last = REQUEUE if REQUEUE and callable(signal.getsignal(REQUEUE)) else signal.SIGTERM
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._receive) for number in (signal.SIGINT, last)}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self.signal = number
        signal.signal(number, self._handlers[number])
        if self._needs_no_saving():
            raise Interrupted

    @contextmanager
    def at_once(self, whenever: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """For long work with no steps to stop between: a signal then raises `Interrupted`."""
        self._needs_no_saving = whenever
        try:
            if self.signal and whenever():
                raise Interrupted
            yield
        finally:
            self._needs_no_saving = bool

    def __call__(self, agent: object) -> bool:
        return not self.signal

    def leave(self) -> NoReturn:
        """Exit as the signal asked, now that all is saved."""
        if self.signal == REQUEUE:
            self._handlers[self.signal](self.signal, None)
        sys.exit(128 + self.signal)
