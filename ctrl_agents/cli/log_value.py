"""The value of an agent on a log, by the estimator that suits the two."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ctrl_agents.agent import Agent
from ctrl_agents.data.diagnosis import is_linear_quadratic
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DivergenceError
from ctrl_agents.offline.policy_value import policy_value

RADIAL_STATES = 4  # up to this many states, radial features can value a network's policy
NETWORK = {"head": "mlp", "resamples": 5}


def value_on_log(agent: Agent, data: Transitions, basis: object = None, head: str | None = None) -> dict[str, Any]:
    """Q^π of the agent's greedy policy, from the first estimator that finds a bounded value."""

    def by(options: dict[str, Any]) -> dict[str, Any]:
        found = policy_value(agent, data, diffusion="none" if agent.options.diffusion == "none" else None, **options)
        return {"value": found.estimate, "value_interval": found.interval, "uncovered": found.uncovered}

    *preferred, last = [NETWORK] if head == "mlp" else _estimators(agent, data, basis)
    for options in preferred:
        with suppress(DivergenceError):
            return by(options)
    return by(last)


def _estimators(agent: Agent, data: Transitions, basis: object) -> Iterator[dict[str, Any]]:
    own = agent.options
    if own.head == "linear":
        yield {"basis": basis or own.basis, "degree": own.degree, "features": own.features}
    elif not data.terminated.any() and is_linear_quadratic(data.obs, data.action, data.reward_rate, data.next_obs):
        yield {"basis": "polynomial"}
    else:
        if data.obs.shape[1] <= RADIAL_STATES:
            yield {"basis": "rbf"}
        yield NETWORK
