"""The loop that every way of learning runs in: a progress bar, and callbacks after each step."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

from tqdm.auto import tqdm

Callback = Callable[[Any], bool | None]
Callbacks = Callback | Sequence[Callback] | None
Work = Generator[None, None, None]


def run(agent: Any, work: Work, total: int | None, callback: Callbacks, progress_bar: bool) -> bool:
    """Step through `work`. Returns whether it ran to its end."""
    callbacks = [] if callback is None else [callback] if callable(callback) else list(callback)
    start = agent.step
    hidden = None if progress_bar else True  # None hides it where the output is not a terminal
    with closing(work), tqdm(total=total, desc=type(agent).__name__, disable=hidden, delay=1.0) as bar:
        for _ in work:
            if progress_bar:
                bar.update(agent.step - start - bar.n)
            answers = [each(agent) for each in callbacks]
            if any(answer is not None and not answer for answer in answers):
                return False
    return True
