"""From the log of a running system to a better policy, as far as the log supports and no further.

The actor starts as a clone. If a model can follow that clone through the log's episodes, the policy learns on paths of
the model, at an ever lower price on the model's doubt, and the version whose gain is surest is kept. If not, it learns
from the logged rows alone, and imitates those most that turned out best, provided that some turned out badly.
"""

import warnings
from collections.abc import Callable, Generator, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from torch import Tensor

from ctrl_agents.analysis.endings import warn_if_ending_pays
from ctrl_agents.analysis.running_log import EXACT
from ctrl_agents.control.verdict import TOLERANCE, Evidence, Verdict
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.dynamics.coarse_log import CoarseLog
from ctrl_agents.errors import DataWarning, UnsafeControllerError
from ctrl_agents.forms.cautious.dither import Dither, with_earlier_rows
from ctrl_agents.forms.cautious.learner import CautiousLearner
from ctrl_agents.forms.cautious.rules import FREE_STAGES, HIDDEN_STAGES, NEAR_STAGE, Cautious, Stage, within_reach
from ctrl_agents.maths.regression import polynomial_residuals
from ctrl_agents.targets.base import Batch
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.fitting import Task, kept_rows
from ctrl_agents.training.imagined import Imagination
from ctrl_agents.training.on_paths import MOST_ROWS, OnPaths
from ctrl_agents.training.progress import Learned
from ctrl_envs.checks import Array

STEPS = 12_000
CLONING, CRITIC_FIRST = 1 / 4, 1 / 20  # shares of the updates: for the clone, and for a critic of it
ROUND = 50  # updates between two draws of paths
TRIAL_EVERY = 400  # updates, between two trials that set the prices of the limits
TARGET_RATE, AVERAGING = 0.05, 0.02
SHARPNESS = 1.0  # with no model: the log of a row's weight, for an advantage of the median size
FAVOURING = 3 / 4  # the share of those updates that weigh the rows; before them the critic learns alone
# With no model, in horizons: how long the critic follows the logged rows before it reads its own value. Each reading
# adds its error, and each logged action its noise.
LOOK_AHEAD = 1 / 50
# With no model, the share of the draws that ignores how good an episode was. The best episodes never stall or stumble,
# so only the others show the way back.
ANY_ROW = 0.25
BY_HEART = 2  # a clone's error on held-out episodes, over that on the others
UNAIDED_EPISODES = 20  # with no model to try it on, a clone of fewer will meet situations that none of them shows
ROUGH = 1.1  # a clone's error, over that of a linear law
ABOUT_AS_GOOD = 1.03  # times the least error so far
LEAST_SHARE = 0.2  # of a log whose controller changed, as an effective number of rows
MORE_DATA = "a log with more episodes, or with dither of about 5% of the action's range, would help"
ONLY_A_CLONE = "it only imitates, since no episode shows what going too far costs: learn() can try, where that is safe"
Updates = Generator[None, None, None]
Wanted = Callable[[Batch], Tensor]  # the actions to imitate
AS_LOGGED: Wanted = itemgetter("action")


class Improvement:
    def __init__(self, builder: Builder, task: Task) -> None:
        self._builder, self._task, self._rng, data = builder, task, builder.rng, task.data
        self._hyper = hyper = Cautious().hyperparameters(data, builder.brief())
        warn_if_ending_pays(data, hyper.beta)
        most = MOST_ROWS * max(1, round(hyper.tau / hyper.scaling.dt))
        self._data = data = data.stretches(most)
        self._trainer = builder.start(hyper, inputs := hyper.remembered(data))
        self._inputs = hyper.priced(within_reach(inputs, hyper.memory))
        self._breaks_rate = bool(np.abs(inputs.action - self._inputs.action).mean() > 0.01)
        assert isinstance(self._trainer.learner, CautiousLearner)
        self._learner, self._steps = self._trainer.learner, task.steps or STEPS
        if not task.steps and task.before and task.before.remaining:  # it was stopped, and begins again
            self._steps = task.before.planned
        self._best: tuple[Evidence, dict[str, Any]] | None = None
        self._verdict: Verdict | None = None
        self._weights, self._returns = _weights_of_rows(data)
        self._is_rough = False  # whether a linear law is clearly the better clone
        self._by_heart = False  # whether the clone knows the logged episodes, and not the law behind them

    def fit(self) -> Learned:
        self._trainer.analyse(self._inputs)
        self._trainer.planned = self._trainer.remaining = self._steps
        if not self._task.run(self._trainer, self._updates(), self._steps, False) or not (verdict := self._verdict):
            self._learner.go_back_to(self._learner.snapshot())
            warnings.warn(
                "The fit was stopped before its policy was checked: read agent.check.", DataWarning, stacklevel=1
            )
            return Learned(self._trainer, None, kept_rows(self._task.data))
        self._trainer.remaining = 0
        if verdict.unsafe and not self._builder.options.force:
            raise UnsafeControllerError(f"{verdict} To have it all the same, set force=True.", verdict)
        if not verdict.passed:
            warnings.warn(str(verdict), DataWarning, stacklevel=1)
        return Learned(self._trainer, verdict, kept_rows(self._task.data))

    @cached_property
    def _table(self) -> Batch:
        return self._trainer.table(self._inputs, np.arange(len(self._inputs)))

    def _take(self, update: Callable[[], None]) -> None:
        self._trainer.take(update, TARGET_RATE, AVERAGING)

    def _logged(self, table: Batch, count: int, weights: Array | None) -> Generator[tuple[Batch, float], None, None]:
        """Batches of logged rows, each with the share of them that is still to come."""
        size = self._learner.options.batch_size or 0
        for done in range(0, count, ROUND):
            index = self._rng.choice(len(self._inputs), (min(ROUND, count - done), size), p=weights)
            drawn = (column[self._learner.units.tensor(index)] for column in table.values())
            for k, columns in enumerate(zip(*drawn, strict=True)):
                yield dict(zip(table, columns, strict=True)), 1 - (done + k) / count

    def _clone(self, table: Batch, count: int, weights: Array | None, wanted: Wanted = AS_LOGGED) -> Updates:
        learner = self._learner
        for batch, left in self._logged(table, count, weights):
            self._take(partial(learner.imitate, batch["obs"], wanted(batch), 3 * left * learner.learning_rate))
            yield

    def _chances(self, among: Array) -> Array:
        """Where the controller changed, a clone of all its versions at once would be none of them."""
        chances = among * (1.0 if self._weights is None else self._weights + 1e-300)
        return chances / chances.sum()

    def _drawn(self, among: Array, count: int) -> Array:
        return self._rng.choice(len(among), count, p=self._chances(among))

    def _first_clone(self, count: int, log: CoarseLog) -> Updates:
        """On a short log it would learn each episode by heart. So it goes back to where the held-out ones did best."""
        held_out = log.held_out[np.searchsorted(log.first, np.arange(len(self._data)), "right") - 1]
        unseen, best = self._drawn(held_out, 2048), (np.inf, self._learner.snapshot())
        for done, _ in enumerate(self._clone(self._table, count, self._chances(~held_out)), 1):
            if done % ROUND == 0 or done == count:
                error = np.abs(self._missed(unseen)).mean()
                if error < ABOUT_AS_GOOD * best[0]:
                    best = min(error, best[0]), self._learner.snapshot()
            yield
        self._learner.go_back_to(best[1])
        samples = [self._drawn(among, 4096) for among in (held_out, ~held_out)]
        new, known = (np.sqrt(np.mean(self._missed(index) ** 2)) for index in samples)
        self._by_heart = bool(new > max(BY_HEART * known, EXACT))
        self._is_rough = bool(known > max(ROUGH * self._error_of_a_linear_law(samples[1]), EXACT))

    def _error_of_a_linear_law(self, index: Array) -> float:
        obs, action = self._rows(index)
        wanted = self._hyper.scaling.action_inputs(action).astype(np.float64)
        missed = polynomial_residuals(obs.astype(np.float64), wanted, 1)
        if self._learner.choices:
            missed = (wanted - missed).argmax(axis=1) != action
        return float(np.sqrt(np.mean(missed**2)))

    def _updates(self) -> Updates:
        learner, options = self._learner, self._builder.options
        paths = OnPaths(learner, self._data, self._rng, self._steps)
        yield from self._first_clone(cloning := round(CLONING * self._steps), paths.rerun.log)
        scatter, left = self._scatter(), self._steps - cloning
        imitation = paths.evidence()
        caution = options.behavior_cloning or 10 * (options.conservative or 0)
        if not imitation.is_supported and scatter.max() >= EXACT or caution:
            may_gain = imitation.is_supported or self._shows_what_goes_wrong()
            yield from self._near_the_data(left, paths, imitation, may_gain * SHARPNESS / (caution or 1))
            return
        for batch, _ in self._logged(self._table, first := round(CRITIC_FIRST * self._steps), None):
            self._take(partial(learner.criticise, batch, learner.learning_rate))
            yield
        clone = learner.snapshot()
        if scatter.max() >= EXACT:
            ladder = HIDDEN_STAGES if self._hyper.filters else FREE_STAGES
            yield from self._on_the_model(left - first, paths, ladder)
            if NEAR_STAGE not in ladder and not (self._best and self._best[0].is_sure):
                learner.go_back_to(clone)
                self._trainer.remaining = more = (left - first) // len(ladder)
                yield from self._on_the_model(more, paths, [NEAR_STAGE])
        if self._best and self._best[0].rank > imitation.rank:
            learner.go_back_to(self._best[1])
            self._verdict = self._best[0].verdict("improved" if self._best[0].shows_gain else "within limits")
        else:
            learner.go_back_to(clone)
            self._verdict = self._of_imitation(imitation, scatter)

    def _scatter(self) -> Array:
        """What the clone leaves of each action, in their standard deviations; or its share of wrong choices."""
        missed = self._missed(self._rng.integers(len(self._inputs), size=8192))
        return missed.mean(axis=0) if self._learner.choices else missed.std(axis=0)

    def _rows(self, index: Array) -> list[Array]:
        return [self._table[name][self._learner.units.tensor(index)].cpu().numpy() for name in ("obs", "action")]

    def _missed(self, index: Array) -> Array:
        obs, action = self._rows(index)
        chosen = self._learner.greedy_rows(obs)
        return 1.0 * (chosen != action)[:, None] if self._learner.choices else chosen - action

    def _on_the_model(self, count: int, paths: OnPaths, ladder: Sequence[Stage]) -> Updates:
        learner, scaling = self._learner, self._hyper.scaling
        imagination, is_held = Imagination(learner, paths, self._rng), False
        learner.allow_rates(self._inputs.reward_rate.min() - 10 * FREE_STAGES[0].price * scaling.rate_scale)

        def update(batch: Batch, rate: float, reach: float) -> None:
            learner.criticise(batch, rate, twins=True)
            learner.improve(batch["obs"], rate, learner.anchored(batch["obs"]) if reach else None, reach)

        for stage, length in zip(ladder, map(len, np.array_split(np.arange(count), len(ladder))), strict=True):
            for first in range(0, length, ROUND):
                if (prices := self._hyper.prices) and first % TRIAL_EVERY == 0 and 0 < first < 0.8 * length:
                    prices.adapt(paths.evidence().trial)
                imagination.draw_round(stage.look_ahead if self._builder.phibe else 1)
                for k, batch in enumerate(imagination.batches(min(ROUND, length - first), stage.price), first):
                    self._take(
                        partial(update, batch, learner.learning_rate * min(1, 2.2 - 2 * k / length), stage.reach)
                    )
                    yield
            evidence, best = paths.evidence(), self._best and self._best[0]
            if best and is_held and not stage.reach:  # all members flatter a free policy alike, so it must win clearly
                best = best._replace(least_gain=best.gain)
            keeps_more = evidence.mends_limits or (self._breaks_rate and evidence.is_supported)
            if (evidence.shows_gain or keeps_more) and (not best or evidence.rank > best.rank):
                self._best, is_held = (evidence, learner.snapshot()), bool(stage.reach)

    def _of_imitation(self, evidence: Evidence, scatter: Array) -> Verdict:
        if scatter.max() < EXACT and not self._by_heart:  # then it needs no model to vouch for it
            same = evidence._replace(gain=0.0, half_width=max(evidence.chance, TOLERANCE / 2 * abs(evidence.logged)))
            reason = "the action is a function of the state, so the log cannot show what another would do"
            return same.verdict("imitation", f"{reason}: log again with dither of about 5% of its range")
        if evidence.shows_gain:  # it leaves the dither out
            return evidence.verdict("imitation")
        if evidence.rules_out_harm and not self._lacks_a_memory():  # a model is least sure of an action's slow effect
            return evidence.verdict("imitation", f"no gain over it can be shown: {MORE_DATA}")
        return evidence.verdict("worse", self._why_not_even_an_imitation())

    def _why_not_even_an_imitation(self) -> str:
        memory = "" if self._hyper.filters else "; if the controller has integral action, so would memory=True"
        return f"no gain can be shown, and even an imitation of the logged controller may do harm: {MORE_DATA}{memory}"

    def _shows_what_goes_wrong(self) -> bool:
        """Whether it has endings, or a worse controller. If not, nothing tells how near its edge the system runs."""
        return bool(self._data.terminated.any()) or self._weights is not None

    def _near_the_data(self, count: int, paths: OnPaths, imitation: Evidence, sharpness: float) -> Updates:
        learner, weights, returns = self._learner, self._weights, self._returns
        chances = None if weights is None else (1 - ANY_ROW) * weights + ANY_ROW / len(weights)
        far, wanted = learner.target.lengthened(LOOK_AHEAD / self._hyper.beta), AS_LOGGED
        table = self._trainer.table(self._inputs, np.arange(len(self._inputs)), far)
        if weights is None and not learner.choices:  # where the controller changed, what a clone misses is no dither
            table = with_earlier_rows(table, self._inputs, round(self._hyper.stride / self._hyper.scaling.dt))
            wanted = Dither(learner.greedy).removed
        yield from self._clone(table, cloning := count // 4, chances, wanted)
        clone = learner.snapshot()

        def update(batch: Batch, left: float) -> None:
            batch = batch | {"goal": learner.goal(batch)}
            learner.criticise(batch, learner.learning_rate * min(1, 0.2 + left))
            if left < FAVOURING:
                learner.favour(batch, wanted(batch), learner.learning_rate * left / FAVOURING, sharpness)

        for batch, left in self._logged(table, count - cloning, chances):
            self._take(partial(update, batch, left))
            yield
        learner.go_back_to(learner.snapshot())
        evidence = paths.evidence()
        if evidence.shows_gain:
            self._verdict = evidence.verdict("improved")
        elif imitation.is_supported:
            learner.go_back_to(clone)
            self._verdict = self._of_imitation(paths.evidence(), self._scatter())
        elif len(paths.rerun.log.starts) < UNAIDED_EPISODES or paths.rerun.is_blind or self._clone_falls_short():
            self._verdict = evidence.verdict("worse", self._why_not_even_an_imitation())
        else:
            expected = evidence.logged if weights is None else float(weights @ returns)
            spread = max(2 * float(returns.std()), 0.25 * abs(expected))
            rough = evidence._replace(gain=expected - evidence.logged, half_width=spread, held_out=[])
            reason = "no model follows this system through the log's episodes, so the figures come from those alone"
            advice = "only a trial can tell how good it is" if sharpness else ONLY_A_CLONE
            self._verdict = rough.verdict("near the data", f"{reason}; {advice}")

    def _clone_falls_short(self) -> bool:
        return self._by_heart or self._is_rough or self._lacks_a_memory()

    def _lacks_a_memory(self) -> bool:
        """Whether what the clone misses lasts for long, as an integral term does and a robot's own noise does not."""
        if self._weights is not None or self._hyper.filters:
            return False
        data, scaling = self._inputs[:20_000], self._hyper.scaling
        chosen = self._learner.greedy_rows(self._learner.inputs(data.obs))
        missed = scaling.action_inputs(chosen) - scaling.action_inputs(scaling.action(data.action))
        later = list(data.links.path(np.arange(len(data)), 1 + round(15 * self._hyper.stride / scaling.dt)))[-1]
        return bool((missed[later >= 0] * missed[later[later >= 0]]).sum() > 0.4 * (missed**2).sum())


def _weights_of_rows(data: Transitions) -> tuple[Array | None, Array]:
    """Chances that favour the better episodes, and each row's episode's return.

    Where neighbouring episodes earn alike, the controller changed along the log, as in a replay buffer. Otherwise a
    high return is luck, and there are no weights.
    """
    episode = data.run_numbers()
    returns = np.bincount(episode, data.reward_rate * data.intervals)
    ranks = returns.argsort().argsort() - (len(returns) - 1) / 2
    if ranks[1:] @ ranks[:-1] <= max(0.5, 3 / np.sqrt(len(ranks))) * (ranks @ ranks):
        return None, returns[episode]
    for sharpness in np.geomspace(0.1, 30, 40):
        weights = np.exp(sharpness * (returns - returns.max()) / returns.std())[episode]
        if weights.sum() ** 2 < LEAST_SHARE * len(weights) * (weights @ weights):
            break
    return weights / weights.sum(), returns[episode]
