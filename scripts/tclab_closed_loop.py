"""Run a saved controller from cold on the tclab package's model of the board, beside the best constant input.

python scripts/tclab_closed_loop.py RUN_FOLDER/agent.safetensors
"""

import argparse
import contextlib
import io
import random
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear
from tclab import TCLabModel

from ctrl_agents import load
from ctrl_envs.checks import Array

DT, DURATION, TARGET = 3.0, 1200.0, 40.0


def run(policy: Callable[[Array], Array], dt: float = DT, ambient: float | None = None) -> Array:
    """The two temperatures at each step. The room takes the temperature `ambient` a third of the way through."""
    random.seed(0)  # the model's sensor noise
    with contextlib.redirect_stdout(io.StringIO()):
        board = TCLabModel(synced=False)
    temperatures = []
    for now in np.arange(0, DURATION, dt):
        board.Ta = ambient if ambient is not None and now > DURATION / 3 else board.Ta
        board.update(now)
        temperatures.append([board.T1, board.T2])
        first, second = policy(np.array(temperatures[-1]))
        board.Q1(first)
        board.Q2(second)
    return np.array(temperatures)


def best_constant() -> Array:
    """The two constant heater settings with the least squared error in the first temperature."""
    rest, *heated = (run(lambda _, u=u: u)[:, 0] for u in 100 * np.eye(3, 2, k=-1))  # type: ignore[misc]
    return lsq_linear((np.array(heated) - rest).T / 100, TARGET - rest, (0, 100)).x


def rms_errors(temperatures: Array) -> tuple[float, float]:
    """Of the first temperature: over the run, and over its second half."""
    squares = (temperatures[:, 0] - TARGET) ** 2
    return float(np.sqrt(squares.mean())), float(np.sqrt(squares[len(squares) // 2 :].mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent")
    agent, constant = load(parser.parse_args().agent), best_constant()
    for name, temperatures in (
        ("controller", run(lambda obs: agent.act(obs, deterministic=True), round(agent.dt))),
        (f"constant {constant.round(1)}", run(lambda _: constant)),
    ):
        whole, late = rms_errors(temperatures)
        settled = temperatures[len(temperatures) // 2 :].mean(axis=0).round(1)
        print(f"{name}: RMS error of T1 {whole:.2f} °C, {late:.2f} in the second half, when (T1, T2) ≈ {settled}")


if __name__ == "__main__":
    main()
