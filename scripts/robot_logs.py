"""Logs of half-trained robots. Each is made once, and kept in outputs/robot_logs."""

from pathlib import Path

import gymnasium as gym

from ctrl_agents import PhiBEQ, Transitions, collect, evaluate

FOLDER, ROWS = Path("outputs/robot_logs"), 50_000
HALF_TRAINED = {"HalfCheetah-v5": 3500.0, "Hopper-v5": 1200.0}  # about half of the score at 100,000 steps
KINDS = "half-trained", "replay"


def robot_log(name: str, kind: str) -> Transitions:
    """What an agent does, with its noise, once it is half trained; or its buffer after `ROWS` steps."""
    paths = {each: FOLDER / f"{name} {each}.safetensors" for each in KINDS}
    if not paths[kind].exists():
        agent = PhiBEQ(gym.make(name), seed=0)
        while evaluate(agent.learn(1000), gym.make(name), 3).mean < HALF_TRAINED[name] and agent.step < ROWS:
            pass
        collect(gym.make(name), ROWS, lambda obs: agent.predict(obs)[0], seed=0).save(paths["half-trained"])
        agent.learn(ROWS - agent.step).buffer.save(paths["replay"])
    return Transitions.load(paths[kind])
