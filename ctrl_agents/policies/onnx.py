"""The greedy policy as an ONNX model, with its scaling and bounds."""

import warnings
from importlib.util import find_spec

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from torch import Tensor

from ctrl_agents.core import storage
from ctrl_agents.heads.actions import Quadratic
from ctrl_agents.learners.base import Learner
from ctrl_agents.maths.box_qp import maximise_by_enumeration
from ctrl_agents.policies.q_function import QFunction
from ctrl_envs.checks import Array

MAX_COUPLED_ACTIONS = 8
PRECISIONS = {"float32": torch.float32, "float64": torch.float64}


class GreedyPolicy(torch.nn.Module):
    def __init__(self, learner: Learner, precision: torch.dtype) -> None:
        super().__init__()
        self._learner, self._precision = learner, precision

    def forward(self, obs: Tensor) -> Tensor:
        learner, space, scaling = self._learner, self._learner.space, self._learner.hyper.scaling
        obs = obs.double()
        scaled = (obs - obs.new_tensor(scaling.obs_mean)) / obs.new_tensor(scaling.obs_scale)
        if learner.confined:
            scaled = _clipped(scaled, *scaling.seen)
        scaled = scaled.to(learner.units.like.dtype)
        if not isinstance(space, Box):
            return learner.greedy(scaled) + int(space.start)
        if learner.options.actor:
            action = learner.greedy(scaled).double()
        else:
            assert isinstance(actions := learner.actions, Quadratic)
            parts = (*actions.concave_parts(learner.outputs(scaled)), actions.low, actions.high)
            action = maximise_by_enumeration(*(part.double() for part in parts))
        action = action * obs.new_tensor(scaling.action_scale) + obs.new_tensor(scaling.action_mean)
        return _clipped(action.to(self._precision), space.low.ravel(), space.high.ravel()).reshape(-1, *space.shape)


def _clipped(x: Tensor, low: Array, high: Array) -> Tensor:
    """ONNX's own Clip takes one pair of bounds, not one for each column."""
    return torch.minimum(torch.maximum(x, x.new_tensor(low)), x.new_tensor(high))


def export_onnx(agent: QFunction, path: storage.FilePath, precision: str = "float32") -> None:
    """Write a model from `obs`, flat observations (batch, d), to `action`, as the env takes them.

    `precision` is that of the input and of Box actions. Discrete actions are int64.
    """
    learner, space = agent._trained(), agent.action_space
    if precision not in PRECISIONS:
        raise ValueError(f"precision must be one of {list(PRECISIONS)}, got {precision!r}")
    if isinstance(space, Box) and not learner.options.actor and space.low.size > MAX_COUPLED_ACTIONS:
        raise ValueError(f"a quadratic head exports with at most {MAX_COUPLED_ACTIONS} actions: use actor=True")
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise ImportError("exporting needs the extra 'onnx': pip install '.[onnx]'")
    example = learner.units.like.new_tensor(np.ones((3, flatdim(agent.observation_space))), dtype=PRECISIONS[precision])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about the exporter's own internals
        program = torch.onnx.export(
            GreedyPolicy(learner, PRECISIONS[precision]).eval(),
            (example,),
            input_names=["obs"],
            output_names=["action"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    assert program
    model = program.model_proto
    graph = model.graph
    for part in (graph, *graph.node, *graph.initializer, *graph.value_info, *graph.input, *graph.output):
        del part.metadata_props[:]  # stack traces, with paths of the exporting machine
    storage.write_atomically(path, model.SerializeToString())
