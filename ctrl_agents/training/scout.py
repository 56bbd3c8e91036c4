"""A second learner that seeks what is new, and plays while the reward shows nothing.

It exists only if the warm-up's reward is blank, or is so but for a few finds, so a dense task pays nothing for it. The
agent's own learner trains on the scout's steps as on any others, and never sees the novelty.
"""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from ctrl_agents.analysis.blank_reward import BlankReward
from ctrl_agents.analysis.hyperparameters import Hyperparameters
from ctrl_agents.analysis.scaling import SAMPLE
from ctrl_agents.core.options import Options
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.trajectories import Links
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.forms.choice import FORMS
from ctrl_agents.learners.base import Learner
from ctrl_agents.learners.networks.base import NetworkLearner
from ctrl_agents.targets.novelty import MOST, NoveltyTarget
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.trainer import Trainer

PATIENCE = 50  # spells of its own, after which it plays half as often
RETIRES = 10  # spells in a row in which the agent finds the reward by itself
SHORTEST_SPELL, LONGEST_SPELL = 1, 10  # in horizons


@dataclass
class Spells:
    """Play is shared out in spells of about one episode for each copy of the env."""

    rows: int  # that the buffer had taken when this one began
    episodes: int  # and that had ended
    is_scouts: bool = True
    scouted: int = 0
    owed: float = 0.0
    has_found: bool = False
    successes: int = 0  # the agent's own, in a row

    def turn(self, found: bool) -> None:
        """The scout has them all until the reward is found, and then half, for as long as the agent misses it."""
        self.has_found |= found
        if self.is_scouts:
            self.scouted += 1
        else:
            self.successes = self.successes + 1 if found else 0
        share = (0.5 * (not self.successes) if self.has_found else 1.0) / (1 + self.scouted / PATIENCE)
        self.owed += share
        self.is_scouts = self.owed >= 0.5 and share > 0
        self.owed -= self.is_scouts


class Scout:
    def __init__(
        self, builder: Builder, hyper: Hyperparameters, options: Options, blank: BlankReward, spells: Spells
    ) -> None:
        self.blank, self.spells = blank, spells
        spec = replace(
            builder.spec(hyper, options), network=None, make_target=lambda hyper, units, _: NoveltyTarget(hyper, units)
        )
        learner = FORMS[hyper.form].learner(spec, {})
        assert isinstance(learner, NetworkLearner)
        learner.allow_rates(0.0, MOST)
        self.trainer = Trainer(learner, builder.rng)

    @classmethod
    def beside(cls, learner: Learner, builder: Builder, blank: BlankReward | None, spells: Spells) -> Self | None:
        """One of the learner's own form. Novelty lies beyond limits too, so an agent that has some goes without."""
        if not blank or not isinstance(learner, NetworkLearner) or learner.hyper.prices:
            return None
        scaling = replace(copy.deepcopy(learner.hyper.scaling), rate_mean=1.0, rate_scale=1.0)
        hyper = replace(learner.hyper, scaling=scaling, first_beta=None, sensor_noise=None, twin_q=False, hold=0.0)
        hyper.episodic = bool(scaling.choices)
        return cls(builder, hyper, replace(learner.options), blank, spells)

    def end_spell_if_over(self, buffer: ReplayBuffer, episodes: int, copies: int) -> bool:
        """Returns whether it was. A spell of many copies can be most of a run, so the first find ends it early."""
        spells, rows = self.spells, buffer.added - self.spells.rows
        each = self._horizons(rows / copies)
        is_over = each >= LONGEST_SPELL or (episodes - spells.episodes >= copies and each >= SHORTEST_SPELL)
        looks = self._horizons(rows) // LONGEST_SPELL > self._horizons(max(0, rows - copies)) // LONGEST_SPELL
        if not is_over and (spells.has_found or not looks):
            return False
        self.blank = self.blank.revised(buffer.view()[:SAMPLE])
        if not (finders := self._finders(buffer)) and not is_over:
            return False
        # One of many copies will start at the goal, or stumble on it, whether or not the agent knows the way.
        spells.turn(finders >= (copies / 2 if spells.has_found else 1))
        spells.rows, spells.episodes = buffer.added, episodes
        return True

    def _horizons(self, rows: float) -> float:
        hyper = self.trainer.learner.hyper
        return rows * hyper.scaling.dt * hyper.beta

    def _finders(self, buffer: ReplayBuffer) -> int:
        """How many episodes have found the reward, in the rows of this spell that the buffer still holds."""
        ages = np.arange(min(buffer.added - self.spells.rows, len(buffer)))
        data, rows = buffer.view(), buffer.places(ages[::-1])
        finds = np.concatenate([self.blank.shows_more(part) for part in data[rows].chunks(4096)])
        return len(np.unique(Links(data.links.ahead[rows]).labels()[finds]))

    @property
    def is_needed(self) -> bool:
        return self.spells.successes < RETIRES

    def seen(self, inputs: Transitions) -> Transitions:
        """A termination that is a find must not put it off."""
        return inputs.with_columns(terminated=np.zeros(len(inputs), bool)) if self.blank.size else inputs

    def state(self, *, replay: bool) -> dict[str, Any]:
        learner, spells = self.trainer.learner, self.spells if replay else replace(self.spells, rows=0, episodes=0)
        own = {"blank": asdict(self.blank), "spells": asdict(spells), "trainer": self.trainer.state(replay=replay)}
        return {"plan": learner.hyper.state(), "options": asdict(learner.options), **own}

    @classmethod
    def restored(cls, state: dict[str, Any], builder: Builder) -> Self:
        hyper, options = Hyperparameters.restored(state["plan"]), Options(**state["options"])
        scout = cls(builder, hyper, options, BlankReward(**state["blank"]), Spells(**state["spells"]))
        scout.trainer.restore(state["trainer"])
        return scout
