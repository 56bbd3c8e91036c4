"""Logs of half-trained robots. Each is made once, and kept in outputs/robot_logs."""

from pathlib import Path

import gymnasium as gym

from ctrl_agents import PhiBEQ, Transitions, collect, evaluate, load

FOLDER, ROWS = Path("outputs/robot_logs"), 50_000
HALF_TRAINED = {"HalfCheetah-v5": 3500.0, "Hopper-v5": 1200.0}  # about half of the score at 100,000 steps
KINDS = "half-trained", "replay"


def robot_log(name: str, kind: str) -> Transitions:
    """What an agent does, with its noise, when it is half trained; or the first `ROWS` of its buffer.

    Hopper's score can triple between two checks, so the agent is that of the nearest check, not of the first above.
    """
    paths = {each: FOLDER / f"{name} {each}.safetensors" for each in (*KINDS, "agent")}
    if not paths[kind].exists():
        agent, aim, scores = PhiBEQ(gym.make(name), seed=0), HALF_TRAINED[name], list[float]()
        while agent.step < (ROWS if max(scores, default=0) >= aim else 2 * ROWS):
            scores.append(evaluate(agent.learn(1000), gym.make(name), 3).mean)
            if min(scores, key=lambda score: abs(score - aim)) == scores[-1]:
                agent.save(paths["agent"])
        half = load(paths["agent"])
        collect(gym.make(name), ROWS, lambda obs: half.predict(obs)[0], seed=0).save(paths["half-trained"])
        agent.buffer.transitions()[:ROWS].save(paths["replay"])
    return Transitions.load(paths[kind])
