"""The value of an agent on a log, by the estimator that suits the two."""

from typing import Any

from ctrl_agents.agent import Agent
from ctrl_agents.data.diagnosis import is_linear_quadratic
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.offline.policy_value import policy_value

NETWORK: dict[str, Any] = {"head": "mlp", "resamples": 5}


def value_on_log(agent: Agent, data: Transitions, basis: object = None, head: str | None = None) -> dict[str, Any]:
    """Q^π of the agent's greedy policy."""
    options = NETWORK if head == "mlp" else _estimator(agent, data, basis)
    found = policy_value(agent, data, diffusion="none" if agent.options.diffusion == "none" else None, **options)
    return {"value": found.estimate, "value_interval": found.interval, "uncovered": found.uncovered}


def _estimator(agent: Agent, data: Transitions, basis: object) -> dict[str, Any]:
    own = agent.options
    if own.head == "linear":
        return {"basis": basis or own.basis, "degree": own.degree, "features": own.features}
    if not data.terminated.any() and is_linear_quadratic(data.obs, data.action, data.reward_rate, data.next_obs):
        return {"basis": "polynomial"}
    return NETWORK
