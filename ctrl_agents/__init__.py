"""Off-policy reinforcement learning for continuous-time systems, at any sampling rate."""

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import AdvantageUpdating, PhiBEQ, QLearning, load
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.collect import collect
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning, DivergenceError, UnsafeControllerError
from ctrl_agents.export import export_onnx, export_state_space
from ctrl_agents.logs.rewards import SetPoints
from ctrl_agents.monitoring.callbacks import Checkpoint, Evaluation
from ctrl_agents.monitoring.evaluation import evaluate
from ctrl_agents.valuation.policy_value import policy_value

__all__ = [
    "AdvantageUpdating",
    "Agent",
    "Checkpoint",
    "DataWarning",
    "DivergenceError",
    "Evaluation",
    "PhiBEQ",
    "QLearning",
    "ReplayBuffer",
    "SetPoints",
    "Transitions",
    "UnsafeControllerError",
    "collect",
    "evaluate",
    "export_onnx",
    "export_state_space",
    "load",
    "policy_value",
]
