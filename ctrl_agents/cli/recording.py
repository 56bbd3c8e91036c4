"""One greedy episode, as a plot or as a video."""

import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from ctrl_agents.agent import Agent
from ctrl_agents.cli.drawing import plain_text
from ctrl_agents.core import storage
from ctrl_agents.core.spaces import observation_rows
from ctrl_agents.monitoring.evaluation import MAX_EPISODE_STEPS, greedy_steps

MAX_LINES, MAX_FRAMES, FRAME_RATE = 8, 1000, 25


def plot_episode(agent: Agent, env: gym.Env, path: Path, seed: int) -> None:
    steps = list(islice(greedy_steps(agent, env, seed), MAX_EPISODE_STEPS))
    dt = np.array([step.dt for step in steps])
    obs = np.vstack([observation_rows(env.observation_space, step.obs)[0] for step in steps])
    panels = {
        "observation": (obs, agent.columns.obs),
        "action": (np.array([np.ravel(step.action) for step in steps]), agent.columns.action),
        "reward rate": (np.array([step.reward for step in steps])[:, None] / dt[:, None], ["reward"]),
    }
    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, (title, (values, names)) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        for k, column in enumerate(values.T[:MAX_LINES]):
            axes.plot(
                dt.cumsum() - dt,
                column,
                label=plain_text(names[k]) if names else f"{k}",
                drawstyle="steps-post" if title == "action" else "default",
            )
        axes.set(ylabel=title + f" (first {MAX_LINES})" * (values.shape[1] > MAX_LINES))
        axes.grid(alpha=0.3)
        if values.shape[1] > 1:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.axes[-1].set(xlabel="time")
    figure.suptitle(f"One episode, with a return of {sum(step.reward for step in steps):.4g}")
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix.lstrip(".") or "png", dpi=100)
    storage.write_atomically(path, content.getvalue())


def record_video(agent: Agent, env: gym.Env, path: Path, seed: int) -> None:
    """`env` renders to arrays. The video runs in real time, unless the steps are slower than ten a second."""
    every = max(1, round(1 / (FRAME_RATE * agent.dt)))
    rate = max(1 / (every * agent.dt), 10.0)
    frames: Iterator[Any] = (env.render() for _ in islice(greedy_steps(agent, env, seed), 0, every * MAX_FRAMES, every))
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".gif":
        from PIL import Image

        first, *rest = (Image.fromarray(frame).quantize() for frame in frames)
        first.save(path, save_all=True, append_images=rest, duration=1000 / rate, loop=0)
        return
    try:
        import imageio_ffmpeg
    except ImportError:
        raise ImportError("an .mp4 needs the extra 'video': pip install '.[video]'. A .gif does not") from None
    frame = next(frames)
    writer = imageio_ffmpeg.write_frames(str(path), frame.shape[1::-1], fps=rate, macro_block_size=2)
    writer.send(None)
    while frame is not None:
        writer.send(np.ascontiguousarray(frame))
        frame = next(frames, None)
    writer.close()
