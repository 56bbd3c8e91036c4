"""Where episodes can end, the greedy policy has to prove itself.

A robot's policy can lose its footing for some thousands of updates and then find it again, and a run may stop at just
that time. Exploring play does not show it, since that has other weights and its own noise. So now and then a copy of
the greedy policy plays one episode, and the last copy that did well is the one that the user gets.

Trials wait for the returns to level off. While those climb, the newest policy is the best, and an episode without
noise teaches too little.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch

from ctrl_agents.heads.network import Network, overwrite
from ctrl_agents.heads.readouts import Standardise
from ctrl_agents.learners.networks.model import Model
from ctrl_envs.checks import Array

FIRST_TRIAL = 20_000  # updates; returns are level at the start too
RISE, LEVEL = 0.1, 1 / 5  # returns are level if they have not risen by the first share in the last so much of the run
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
        self._peak, self._rose_at = -math.inf, 0  # the usual return at its last rise, and the updates then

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
        if usual - self._peak > RISE * abs(usual):
            self._peak, self._rose_at = usual, updates
        is_level = updates >= FIRST_TRIAL and updates - self._rose_at >= LEVEL * updates
        self.candidate = self._frozen(updates) if is_level and not self._rest else None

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
        versions = [each and each.state() for each in (self._proven, self.candidate)]
        return {"versions": versions, "rest": self._rest, "peak": self._peak, "rose_at": self._rose_at}

    def restore(self, state: dict[str, Any]) -> None:
        self._proven, self.candidate = (each and self._restored(each) for each in state["versions"])
        self._rest, self._peak, self._rose_at = state["rest"], state["peak"], state["rose_at"]
