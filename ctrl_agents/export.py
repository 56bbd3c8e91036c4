"""The greedy policy as an ONNX model, and a linear one as state-space matrices."""

import warnings
from importlib.util import find_spec
from typing import Any

import torch
from gymnasium.spaces import Box, flatdim

from ctrl_agents.agent import Agent
from ctrl_agents.core import storage
from ctrl_agents.core.devices import in_own_modes
from ctrl_agents.errors import UnsafeControllerError
from ctrl_agents.heads.actions import Quadratic
from ctrl_agents.heads.readouts import ArgMax
from ctrl_envs.actions import all_actions

MAX_COUPLED_ACTIONS = 8
LIMITS = "max_move", "first_action", "bounds"
PRECISIONS = {"float32": torch.float32, "float64": torch.float64}


@in_own_modes
def export_onnx(agent: Agent, path: storage.FilePath, precision: str = "float32", *, force: bool = False) -> None:
    """Write a model from `obs`, flat observations (batch, d), to `action`, as the env takes them.

    With memory it also takes `state`, zeros at the start of an episode, and returns `next_state`. `precision` is
    that of the inputs and of Box actions. Other actions are int64. A tracking controller has the optional input
    `set_points`, and an agent that learned with masks needs `action_masks`. A controller that failed its check is
    refused, unless `force` is set.
    """
    _require_passed(agent, force)
    policy = agent.policy.cpu()
    if precision not in PRECISIONS:
        raise ValueError(f"precision must be one of {list(PRECISIONS)}, got {precision!r}")
    for part in policy.modules():
        if isinstance(part, ArgMax) and isinstance(actions := part.actions(), Quadratic):
            part.fixed_steps = True
            if actions.m > MAX_COUPLED_ACTIONS:
                raise ValueError(f"a quadratic head exports with at most {MAX_COUPLED_ACTIONS} actions: use actor=True")
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise ImportError("exporting needs the extra 'onnx': pip install '.[onnx]'")
    widths = {"obs": flatdim(agent.observation_space), **({"state": policy.memory.size} if policy.memory else {})}
    inputs = {name: torch.ones(3, width, dtype=PRECISIONS[precision]) for name, width in widths.items()}
    if agent.set_points is not None:
        inputs["set_points"] = torch.tensor(agent.set_points, dtype=PRECISIONS[precision])
    if agent.is_masked and not isinstance(agent.action_space, Box):
        inputs["action_masks"] = torch.ones(3, len(all_actions(agent.action_space)), dtype=torch.bool)
    batch = torch.export.Dim("batch", min=2)  # the tracer treats 1 apart, but the model takes it too
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # about the exporter's own internals
        program = torch.onnx.export(
            policy,
            kwargs=inputs,
            input_names=list(inputs),
            output_names=["action", "next_state"][: len(widths)],
            dynamic_shapes={name: None if name == "set_points" else {0: batch} for name in inputs},
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    assert program
    model = _without_traces(program.model_proto)
    if "set_points" in inputs:  # an input that has an initializer is optional
        from onnx.numpy_helper import from_array

        model.graph.initializer.append(from_array(inputs["set_points"].numpy(), "set_points"))
    storage.write_atomically(path, model.SerializeToString())


def export_state_space(agent: Agent, path: storage.FilePath, *, force: bool = False) -> None:
    """Write `agent.state_space()` as JSON, with a name for each input and output. docs/files.md has the format."""
    _require_passed(agent, force)
    described = described_matrices(agent)
    # A reader of version 1 would pass over the limits, so only a controller that has some is marked as newer.
    storage.write_json(path, "controller", described if agent.limits else {"version": 1, **described})


def described_matrices(agent: Agent) -> dict[str, Any]:
    matrices = agent.state_space()
    obs = agent.columns.obs or [f"obs[{i}]" for i in range(matrices.states)]
    aims = [] if agent.set_points is None else [f"set point of {name}" for name in obs]
    return {
        "dt": matrices.dt,
        "inputs": [*obs, *aims, "one"],
        "outputs": agent.columns.action or [f"action[{j}]" for j in range(len(matrices.low))],
        "set_points": None if agent.set_points is None else agent.set_points.tolist(),
        **{name: getattr(matrices, name).tolist() for name in ("A", "B", "C", "D", "W", "start", "low", "high")},
        **{name: each.tolist() for name in LIMITS if (each := getattr(matrices, name)) is not None},
        **({} if matrices.bounds is None else {"approach": matrices.approach}),
    }


def _require_passed(agent: Agent, force: bool) -> None:
    if agent.failed_check and not force:
        raise UnsafeControllerError(f"{agent.check} To export it all the same, set force=True.", agent.check)


def _without_traces(model: Any) -> Any:
    """The exporter's stack traces hold paths of the exporting machine."""
    graph = model.graph
    for part in (graph, *graph.node, *graph.initializer, *graph.value_info, *graph.input, *graph.output):
        del part.metadata_props[:]
    return model
