"""Callbacks for `learn` and `fit`. Any function of the agent is one too; returning False stops the run."""

import math

import gymnasium as gym

from ctrl_agents.agent import Agent
from ctrl_agents.core.storage import FilePath
from ctrl_agents.monitoring.evaluation import Score, evaluate
from ctrl_envs.checks import count


class Periodic:
    """Fires whenever the agent's `step` passes a multiple of `every`."""

    def __init__(self, every: int) -> None:
        self._every = count("every", every)
        self._seen: int | None = None

    def _due(self, agent: Agent) -> bool:
        before, self._seen = agent.step - 1 if self._seen is None else self._seen, agent.step
        return agent.step // self._every > before // self._every


class Checkpoint(Periodic):
    """Saves the agent to `path` every so many steps, with its buffer if asked."""

    def __init__(self, path: FilePath, every: int, *, buffer: bool = False) -> None:
        super().__init__(every)
        self._path, self._buffer = path, buffer

    def __call__(self, agent: Agent) -> None:
        if self._due(agent):
            agent.save(self._path, buffer=self._buffer)


class Evaluation(Periodic):
    """Scores the greedy policy every so many steps, logs that, and can keep the best agent or stop early.

    A score that breaks the agent's limits is never the best, and stops nothing.
    Args:
        env: An env of its own, not the one that the agent trains on.
        best_path: Where to save the agent whenever it sets a new best score.
        stop_at: Stop once the mean return reaches this.
        patience: Stop after this many evaluations in a row without a new best.
    """

    def __init__(
        self,
        env: gym.Env,
        every: int,
        episodes: int | None = None,
        *,
        control_dt: float | None = None,
        best_path: FilePath | None = None,
        stop_at: float | None = None,
        patience: int | None = None,
    ) -> None:
        super().__init__(every)
        self._env, self._episodes, self._control_dt = env, episodes, control_dt
        self._best_path, self._stop_at = best_path, math.inf if stop_at is None else stop_at
        self._patience = math.inf if patience is None else count("patience", patience)
        self.history: list[tuple[int, Score]] = []
        self.best = -math.inf
        self._since_best = 0

    def __call__(self, agent: Agent) -> bool:
        if agent.env is not None and agent.env.unwrapped is self._env.unwrapped and agent.num_timesteps:
            raise ValueError("Evaluation needs an env of its own: it would reset the one that the agent trains on")
        if not self._due(agent):
            return True
        score = self.measure(agent)
        return not (score.keeps_limits and score.mean >= self._stop_at) and self._since_best < self._patience

    def measure(self, agent: Agent) -> Score:
        """Evaluate now."""
        score = evaluate(agent, self._env, self._episodes, control_dt=self._control_dt)
        self.history.append((agent.step, score))
        agent.logger.record(score.metrics(), agent.step)
        self._since_best += 1
        if score.keeps_limits and score.mean > self.best:
            self.best, self._since_best = score.mean, 0
            if self._best_path:
                agent.save(self._best_path)
        return score
