"""Pictures of the value and the policy for TensorBoard, for systems of one or two states."""

from typing import Any

import gymnasium as gym
import numpy as np

from ctrl_agents.agent import Agent
from ctrl_agents.core.env_info import plain_sde_env
from ctrl_agents.core.spaces import as_batch
from ctrl_agents.data.transitions import Transitions
from ctrl_envs.checks import Array

POINTS = 61


def record_pictures(agent: Agent, data: Transitions, env: gym.Env | None) -> None:
    """Draw over an SDE env's region of states, and otherwise over the range of the data."""
    sde = plain_sde_env(env)
    low, high = sde.region if sde else (data.obs.min(axis=0), data.obs.max(axis=0))
    if len(low) > 2 or agent.has_memory or (sde and sde.sensors) or agent.logger.writer is None:
        return
    axes = [np.linspace(a, b, POINTS) for a, b in zip(low, high, strict=True)]
    state = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    obs = as_batch(agent.observation_space, sde.observe(state) if sde else state)
    truth = sde.solution(state, agent.beta) if sde and agent.beta else None
    names = data.source.obs_names if data.source else [f"state {i}" for i in range(len(axes))]
    learned = agent.value(obs), agent.act(obs, deterministic=True)
    for k, title in enumerate(("value", "policy")):
        curves = {"learned": learned[k], **({"exact": truth[k]} if truth else {})}
        figure = _draw(title, axes, names, {name: y.reshape(len(state), -1)[:, 0] for name, y in curves.items()})
        agent.logger.writer.add_image(f"pictures/{title}", figure, agent.step, dataformats="HWC")


def _draw(title: str, axes: list[Array], names: list[str], curves: dict[str, Array]) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * (len(curves) if len(axes) == 2 else 1), 3.6), layout="constrained")
    labels = [name.replace("$", r"\$") for name in names]
    if len(axes) == 1:
        plot = figure.subplots()
        for (name, values), style in zip(curves.items(), ("-", "--"), strict=False):
            plot.plot(axes[0], values, style, label=name)
        plot.set(xlabel=labels[0], ylabel=title)
        plot.legend()
    else:
        shared: dict[str, Any] = {"vmin": min(map(np.min, curves.values())), "vmax": max(map(np.max, curves.values()))}
        for plot, (name, values) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
            figure.colorbar(plot.pcolormesh(*axes, values.reshape(POINTS, POINTS), **shared))
            plot.set(title=f"{name} {title}", xlabel=labels[0], ylabel=labels[1])
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3]
