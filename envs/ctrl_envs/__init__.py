"""Gymnasium envs for continuous-time control. Importing this package registers them."""

from gymnasium import register

from ctrl_envs.behaviour import Behaviour, NoisyFeedback, Uniform
from ctrl_envs.double_well import DoubleWellEnv
from ctrl_envs.env import SDEEnv
from ctrl_envs.glucose import GlucoseEnv
from ctrl_envs.lqr import LQREnv
from ctrl_envs.merton import MertonEnv
from ctrl_envs.oscillator import OscillatorEnv
from ctrl_envs.pendulum import PendulumEnv
from ctrl_envs.rollout import episode_returns
from ctrl_envs.sde import SDE, LinearSDE

__all__ = [
    "SDE",
    "Behaviour",
    "DoubleWellEnv",
    "GlucoseEnv",
    "LQREnv",
    "LinearSDE",
    "MertonEnv",
    "NoisyFeedback",
    "OscillatorEnv",
    "PendulumEnv",
    "SDEEnv",
    "Uniform",
    "episode_returns",
]

register("ctrl/LQR-v0", "ctrl_envs:LQREnv")
register("ctrl/Pendulum-v0", "ctrl_envs:PendulumEnv")
register("ctrl/PendulumContinuous-v0", "ctrl_envs:PendulumEnv", kwargs={"discrete": False})
register("ctrl/DoubleWell-v0", "ctrl_envs:DoubleWellEnv")
register("ctrl/Oscillator-v0", "ctrl_envs:OscillatorEnv")
register("ctrl/Glucose-v0", "ctrl_envs:GlucoseEnv")
register("ctrl/Merton-v0", "ctrl_envs:MertonEnv")
