"""Bringing the state in an older file up to today's version of its format."""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]


def _agent_to_2(state: State) -> None:
    """Version 1 kept no record of which options were given, so all count as given: the agent stays what it was."""
    arguments, schedule = state["arguments"], state["schedule"]
    given = {name: value for name, value in arguments.items() if value is not None and name not in ("dt", "seed")}
    state.update(
        given=given,
        network=False,
        columns={},
        kept_rows=None,
        episode=None,
        filters=None,
        check=None,
        env_dt_is_inner=True,
    )
    schedule.update(fresh_time=(schedule["timesteps"] - schedule.pop("updated_at")) * arguments["dt"])
    state["explorer"].update(held_noise=np.zeros((0, 0)), noise_age=0.0)
    if hyper := state["plan"]:
        interval = max(arguments["dt"], hyper["stride"] / 2)
        hyper.update(update_interval=interval, warm_up=0.0, time_scale=hyper["stride"], memory=None, observer=None)
        for model in state["trainer"]["learner"].get("models", {}).values():
            model["fixed"] = []
    if buffer := state["buffer"]:
        joined = (buffer["next_obs"][:-1] == buffer["obs"][1:]).all(axis=1) & ~buffer["terminated"][:-1]
        buffer["ahead"] = np.append(joined, False)[: len(buffer["obs"])]


def _agent_to_3(state: State) -> None:
    """Version 2 left the form to be inferred from the options."""
    if hyper := state["plan"]:
        arguments = state["arguments"]
        network = "actor" if arguments.get("actor") or hyper.get("soft_actor") else "q_network"
        hyper["form"] = "tracking" if hyper["observer"] else "linear" if arguments["head"] == "linear" else network
        if hyper["observer"]:  # it did not record whether the operator had moved them, and keeping them is the safer
            hyper["observer"]["assigned"] = True


def _agent_to_4(state: State) -> None:
    """A soft actor that was charged for endings gets a horizon that adapts. Its critics keep a spare output."""
    state["scout"] = None
    if hyper := state["plan"]:
        if hyper.pop("charges_endings", False):
            hyper.update(first_beta=hyper["beta"], critic_outputs=2 if hyper["twin_q"] else 1)
        state["trainer"]["inherited"] = 0


def _agent_to_5(state: State) -> None:
    """Barriers had their heights in spreads of the reward, and their margins in standard deviations.

    Every episode had random bursts.
    """
    if watch := state.get("limits"):
        watch.update(turns=np.zeros(1, int), explored=np.ones(len(watch["finished"][0]), bool))
    if prices := state["plan"] and state["plan"].get("prices"):
        spread, spreads = prices["reward_spread"], prices["spreads"]
        prices.update(first_spreads=spreads, least_height=2 * spread, raised=prices.pop("heights") * spread)
        prices["margins"] = prices["margins"] * spreads


def _agent_to_6(state: State) -> None:
    """A soft actor explored with the weights of its greedy policy."""
    for part in filter(None, (state, state["scout"])):
        if part["plan"] and part["plan"].get("soft_actor"):
            actor = part["trainer"]["learner"]["models"]["actor"]
            actor["slow"] = actor["steady"]


def _agent_to_8(state: State) -> None:
    """A soft actor without twins had a critic of twice the width."""
    for part in filter(None, (state, state["scout"])):
        if (hyper := part["plan"]) and hyper.get("soft_actor") and not hyper["twin_q"]:
            hyper["critic_widening"] = 2


def _agent_to_9(state: State) -> None:
    """In versions 7 and 8, a soft actor acted by a copy that had done well in an episode, if that was recent."""
    for part in filter(None, (state, state["scout"])):
        if part["plan"] and part["plan"].get("soft_actor"):
            learner = part["trainer"]["learner"]
            updates = learner["models"]["critic"]["steps"]
            proven = learner.pop("trials")["versions"][0] if "trials" in learner else None
            learner["stored"] = proven["tensors"] if proven and updates - proven["updates"] <= updates / 8 else None


# For each format, the step from each version to the next. One that only gained optional keys needs none.
STEPS: dict[str, dict[int, Callable[[State], None]]] = {
    "agent": {
        1: _agent_to_2,
        2: _agent_to_3,
        3: _agent_to_4,
        4: _agent_to_5,
        5: _agent_to_6,
        7: _agent_to_8,
        8: _agent_to_9,
    }
}


def upgraded(kind: str, version: int, state: State) -> State:
    for older, step in STEPS.get(kind, {}).items():
        if version <= older:
            step(state)
    return state
