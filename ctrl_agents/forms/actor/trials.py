"""Where episodes can end, the greedy policy has to prove itself.

A robot's policy can lose its footing for some thousands of updates and then find it again, and a run may stop at just
that time. Exploring play does not show it, since that has other weights and its own noise. So now and then a copy of
the greedy policy plays one episode, and the last copy that did well is the one that the user gets.
"""

from dataclasses import dataclass
from typing import Any

import torch

from ctrl_agents.heads.network import Network, overwrite
from ctrl_agents.heads.readouts import Standardise
from ctrl_agents.learners.networks.model import Model
from ctrl_envs.checks import Array

FIRST_TRIAL = 20_000  # updates; an agent that is greedy early settles for a poor gait
REST = 2  # steps of exploring play for each step of a trial
LIFE = 1 / 8  # of all the updates so far, after which a copy is out of date


@dataclass
class Version:
    """The greedy policy after so many updates, and the return of its trial."""

    inputs: Standardise
    actor: Network
    updates: int = 0
    score: float = 0.0

    def of_array(self, obs: Array) -> Array:
        return self.actor.of_array(self.inputs.of_array(obs))

    def state(self) -> dict[str, Any]:
        tensors = [self.actor.flat, *self.actor.buffers, *self.inputs.buffers()]
        return {"tensors": tensors, "updates": self.updates, "score": self.score}


class Trials:
    """The first copy of the env plays them."""

    def __init__(self, inputs: Standardise, actor: Model) -> None:
        self._actor, self._latest = actor, Version(inputs, actor.average)
        self._proven: Version | None = None
        self.candidate: Version | None = None  # it plays the episode under way
        self._rest = 0  # steps until the next trial

    def chosen(self, updates: int) -> Version:
        proven = self._proven
        return proven if proven and updates - proven.updates <= LIFE * updates else self._latest

    def episode_ended(self, score: float, steps: int, usual: float, updates: int) -> None:
        """A version stands while its score is at least the `usual` one, so a lucky episode cannot block later ones."""
        if tried := self.candidate:
            tried.score, self._rest = score, REST * steps
            self._proven = tried if score >= usual else self._proven
        else:
            self._rest = max(0, self._rest - steps)
        if self._proven and self._proven.score < usual:
            self._proven = None
        self.candidate = self._frozen(updates) if updates >= FIRST_TRIAL and not self._rest else None

    @torch.inference_mode(False)
    def _frozen(self, updates: int, score: float = 0.0) -> Version:
        actor = self._actor.online.frozen_copy()
        actor.flat.copy_(self._actor.average.flat)
        return Version(self._latest.inputs.copy(), actor, updates, score)

    def _restored(self, state: dict[str, Any]) -> Version:
        version = self._frozen(state["updates"], state["score"])
        for tensor, saved in zip(version.state()["tensors"], state["tensors"], strict=True):
            overwrite(tensor, saved)
        return version

    def clear(self) -> None:
        self._proven = self.candidate = None

    def state(self) -> dict[str, Any]:
        return {"versions": [each and each.state() for each in (self._proven, self.candidate)], "rest": self._rest}

    def restore(self, state: dict[str, Any]) -> None:
        self._proven, self.candidate = (each and self._restored(each) for each in state["versions"])
        self._rest = state["rest"]
