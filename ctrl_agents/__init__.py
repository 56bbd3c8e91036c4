"""Off-policy reinforcement learning for continuous-time systems, at any sampling rate."""

from ctrl_agents.algorithms import PhiBEQ, QLearning, load
from ctrl_agents.data.buffer import ReplayBuffer
from ctrl_agents.data.collect import collect
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.errors import DataWarning, DivergenceError

__all__ = [
    "DataWarning",
    "DivergenceError",
    "PhiBEQ",
    "QLearning",
    "ReplayBuffer",
    "Transitions",
    "collect",
    "load",
]
