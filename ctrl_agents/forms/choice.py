"""Which form an agent takes."""

import warnings

from gymnasium.spaces import Box

from ctrl_agents.analysis.blank_reward import BlankReward, is_sparse
from ctrl_agents.analysis.head_choice import has_impacts, is_clearly_linear_quadratic
from ctrl_agents.analysis.running_log import is_narrow
from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.core.options import shaping_q
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning
from ctrl_agents.forms.actor.rules import Actor, can_be_soft
from ctrl_agents.forms.base import WARM_UP_STRIDES, Brief, Form
from ctrl_agents.forms.cautious.rules import Cautious
from ctrl_agents.forms.linear import Linear
from ctrl_agents.forms.q_network import QNetwork
from ctrl_agents.forms.tracking import Tracking

FORMS: dict[str, Form] = {form.name: form for form in (Linear(), QNetwork(), Actor(), Tracking(), Cautious())}


def choose_form(data: Transitions, brief: Brief) -> Form:
    """A tracking controller is not among the answers, since it takes the place of a form that fails its check."""
    if brief.online and brief.given.get("form") == "cautious":
        raise ValueError("form='cautious' starts from a log: call fit first")
    if brief.options.head == "linear":
        return FORMS["linear"]
    if brief.options.actor:
        return FORMS["actor"]
    if brief.own_learner or brief.given.get("actor") is False or not _needs_an_actor(data, brief):
        return FORMS["q_network"]
    if named := shaping_q(brief.given):
        message = f"The form is 'q_network', since the soft actor has no use for {named[0]}. Set form to choose."
        warnings.warn(message, DataWarning, stacklevel=1)
    return FORMS["q_network" if named else "actor"]


def needs_caution(data: Transitions, brief: Brief) -> bool:
    """Whether a fit takes the cautious form. An option that names an estimator or a form is taken at its word."""
    given = brief.given
    if "form" in given or brief.options.head == "linear" or brief.own_learner:
        return given.get("form") == "cautious"
    named = set(shaping_q(given)) - {"conservative"} or ("actor" in given and not given.get("behavior_cloning"))
    is_limited = brief.limits and data.links.are_trajectories  # only a model can tell whether new actions keep them
    return not named and bool(is_limited or is_narrow(data, brief.space))


def _needs_an_actor(data: Transitions, brief: Brief) -> bool:
    """Online, a Q that is quadratic in several actions is right only for a linear-quadratic problem."""
    if not (isinstance(brief.space, Box) and can_be_soft(data, brief)):
        return False
    return (brief.space.low.size > 1 or _has_cliff(data, brief.space)) and not is_clearly_linear_quadratic(data)


def _has_cliff(data: Transitions, space: Box) -> bool:
    """In one action a quadratic serves, but not at a boundary where episodes terminate, at an impact, or at the edge
    of a sparse reward, which the first rows may show as a blank one.
    """
    has_edge = is_sparse(data.reward_rate) or BlankReward.of(data[:WARM_UP_STRIDES], is_discrete=False)
    return bool(data.terminated.any() or has_edge or has_impacts(data, Scaling.of(data, space)))
