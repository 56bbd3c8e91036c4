"""Off-policy reinforcement learning for continuous-time systems, at any sampling rate."""

from ctrl_agents.algorithms import AdvantageUpdating, PhiBEQ, QLearning, load
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.collect import collect
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning, DivergenceError
from ctrl_agents.logs.rewards import SetPoints
from ctrl_agents.monitoring.callbacks import Checkpoint, Evaluation
from ctrl_agents.monitoring.evaluation import evaluate
from ctrl_agents.offline.policy_value import policy_value
from ctrl_agents.policies.onnx import export_onnx

__all__ = [
    "AdvantageUpdating",
    "Checkpoint",
    "DataWarning",
    "DivergenceError",
    "Evaluation",
    "PhiBEQ",
    "QLearning",
    "ReplayBuffer",
    "SetPoints",
    "Transitions",
    "collect",
    "evaluate",
    "export_onnx",
    "load",
    "policy_value",
]
