"""What an agent logs about itself, and when."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ctrl_agents.control.verdict import Verdict
from ctrl_agents.training.logger import Logger
from ctrl_agents.training.loop import Work
from ctrl_agents.training.progress import Progress

LOG_EVERY = 200  # updates


def is_due(updates: int, taken: int) -> bool:
    """Whether the last so many of the updates call for a record."""
    return updates % LOG_EVERY < taken


class Monitor:
    """`episodes`, `settings` and `exploration_rate` give the agent's own, when they are called."""

    def __init__(
        self,
        logger: Logger,
        progress: Progress,
        episodes: Callable[[], dict[str, float]],
        settings: Callable[[], dict[str, Any]],
        exploration_rate: Callable[[], float],
    ) -> None:
        self._logger, self._progress, self._episodes = logger, progress, episodes
        self._settings, self._exploration_rate = settings, exploration_rate

    def record(self, metrics: Mapping[str, float]) -> None:
        self._logger.record(metrics, self._progress.step)
        self._logger.record_speed(self._progress.step)

    def counting(self, steps: Iterable[Mapping[str, float] | None]) -> Work:
        """A fit's steps, each an iterate's metrics or None for a gradient update."""
        for metrics in steps:
            self._progress.schedule.offline_steps += 1
            if metrics is not None:
                self.record(metrics)
            elif is_due(self._progress.updates, 1):
                self.record_all()
            yield

    def record_all(self) -> None:
        metrics, trainer = self._episodes(), self._progress.trainer
        if self._progress.schedule.timesteps:
            metrics["rollout/exploration_rate"] = self._exploration_rate()
        if trainer and trainer.updates:
            metrics |= trainer.metrics()
        self.record(metrics)
        self._logger.flush()

    def record_choices(self) -> None:
        settings, scaling = self._settings(), self._progress.trained().hyper.scaling
        chosen: dict[str, float] = {name: settings[name] for name in ("beta", "stride", "tau") if name in settings}
        chosen |= {"reward_scale": scaling.rate_scale}
        chosen |= {f"obs_scale/{i}": float(scale) for i, scale in enumerate(scaling.obs_scale[:16])}
        self._logger.record({f"settings/{name}": value for name, value in chosen.items()}, self._progress.step)
        if isinstance(check := self._progress.check, Verdict):
            names = "logged_return", "expected_return", "outside"
            self._logger.record({f"check/{name}": getattr(check, name) for name in names}, self._progress.step)
        self._logger.record_settings(settings)
        self._logger.record_text("settings/form", settings["form"], self._progress.step)
