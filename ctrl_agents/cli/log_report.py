"""The part of a report that shows a log, the plant that was fitted to it, and the controller."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctrl_agents.cli.drawing import encoded, plain_text
from ctrl_agents.control.check import LoopCheck
from ctrl_agents.control.verdict import Verdict, restored_check
from ctrl_agents.data.transitions import Transitions

POINTS, MAX_SIGNALS, MAX_MARKS = 1500, 4, 300


def preview(data: Transitions) -> dict[str, Any]:
    """Enough of a log to draw it, for result.json. Time counts the rows that were kept, and `breaks` marks the rest."""
    time, shown = data.intervals.cumsum(), slice(None, None, math.ceil(len(data) / POINTS))
    obs, action = data.names()
    breaks = time[:-1][~data.continues()] if data.links.are_trajectories else time[:0]
    return {
        "time": (time - data.intervals)[shown].tolist(),
        "obs": dict(zip(obs[:MAX_SIGNALS], data.obs[shown].T.tolist(), strict=False)),
        "action": dict(zip(action[:MAX_SIGNALS], data.action.reshape(len(data), -1)[shown].T.tolist(), strict=False)),
        "states": data.obs.shape[1],
        "breaks": breaks[:MAX_MARKS].tolist(),
    }


def section(result: dict[str, Any]) -> dict[str, Any]:
    """What the template shows of one run on a log."""
    log, outcome = result["log_preview"], result["agents"].get(result["agent"], {})
    check = restored_check(outcome["check"]) if outcome.get("check") else None
    figures = [("The log", "Red lines mark where rows were dropped or an episode ended.", _log_figure(log))]
    if isinstance(check, Verdict) and check.held_out:
        note = (
            "Episodes that the policy did not learn from, run again on a model under the same noise and disturbances."
        )
        figures.append(("Held-out episodes, as logged and as they would have gone", note, _episodes_figure(check, log)))
    elif isinstance(check, LoopCheck):
        note = "The fitted plant, run on the logged inputs, over stretches that it was not fitted to."
        figures.append(("Prediction of held-out rows", note, _held_out_figure(check, list(log["obs"]))))
        note = "Simulated on the fitted plant, within the limits. A load comes on at the dotted line."
        figures.append(("Expected response to a set-point step and a load", note, _response_figure(check, log)))
    if check or "error" in outcome:
        verdict = str(check) if check else f"No controller was made: {outcome['error']}"
    else:
        verdict = "This policy was not checked: it has no margins, and the log no trajectories. Try it on a simulator."
    sound = None if not check and "error" not in outcome else bool(check and check.passed and "error" not in outcome)
    if check and not check.passed and not check.unsafe:
        sound = None
    return {"verdict": verdict, "sound": sound, "read": result.get("log"), "figures": figures, **_controller(outcome)}


def _controller(outcome: dict[str, Any]) -> dict[str, Any]:
    def cells(matrix: Any) -> list[list[str]]:
        return [[f"{entry:.5g}" for entry in row] for row in matrix]

    if "gain" in outcome:
        tables = {"gain": cells(outcome["gain"]), "offset": cells([each] for each in outcome["offset"])}
        return {"law": "action = offset − gain · observations, within the limits.", "matrices": tables}
    if not (matrices := outcome.get("state_space")):
        return {}
    law = (
        f"It is linear, with {len(matrices['A'])} states. With v = ({', '.join(matrices['inputs'])}), a step is "
        "wanted = C x + D v, action = wanted within the limits, and x ← A x + B v + W (action − wanted). "
        "ctrl-export writes the matrices in full precision."
    )
    if "max_move" in matrices or "bounds" in matrices:
        law += " Its limits on the rate and on the outputs apply too, and are in that file."
    return {"law": law, "matrices": {name: cells(matrices[name]) for name in "ABCDW"}}


def _panels(names: list[str]) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10.5, 0.6 + 1.6 * len(names)), layout="constrained")
    panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set(ylabel=plain_text(name))
        axes.grid(alpha=0.3)
    panels[-1].set(xlabel="time")
    return figure, panels


def _log_figure(log: dict[str, Any]) -> str:
    figure, panels = _panels([*log["obs"], *log["action"]])
    for k, (axes, values) in enumerate(zip(panels, [*log["obs"].values(), *log["action"].values()], strict=True)):
        style = {"color": "C0"} if k < len(log["obs"]) else {"color": "C2", "drawstyle": "steps-post"}
        axes.plot(log["time"], values, linewidth=1, **style)
        axes.vlines(log["breaks"], 0, 1, color="C3", linewidth=0.8, alpha=0.7, transform=axes.get_xaxis_transform())
    return encoded(figure)


def _episodes_figure(check: Verdict, log: dict[str, Any]) -> str:
    """One after another. Their rows hold all the observations, and then all the actions."""
    figure, panels = _panels([*log["obs"], *log["action"]])
    columns, offset = [*range(len(log["obs"])), *(log["states"] + np.arange(len(log["action"])))], 0.0
    for episode in check.held_out:
        for axes, column in zip(panels, columns, strict=True):
            for key, colour in (("logged", "C0"), ("expected", "C1")):
                values = [row[column] for row in episode[key]]
                time = offset + np.array(episode["time"][: len(values)])
                axes.plot(time, values, color=colour, linewidth=1, label=None if offset else key)
            axes.axvline(offset, color="grey", linestyle=":")
        offset += 1.03 * episode["time"][-1]
    panels[0].legend(loc="upper left", ncols=2)
    return encoded(figure)


def _held_out_figure(check: LoopCheck, names: list[str]) -> str:
    figure, panels = _panels(names)
    time, measured, predicted = (np.array(check.held_out[key], float) for key in ("time", "measured", "predicted"))
    gaps = np.flatnonzero(np.diff(time) > 3 * np.median(np.diff(time))) + 1
    for axes, seen, expected in zip(panels, measured.T, predicted.T, strict=False):
        axes.plot(time, seen, ".", markersize=3, color="C0", label="measured")
        axes.plot(np.insert(time, gaps, np.nan), np.insert(expected, gaps, np.nan), color="C1", label="predicted")
    panels[0].legend(loc="upper left", ncols=2)
    return encoded(figure)


def _response_figure(check: LoopCheck, log: dict[str, Any]) -> str:
    figure, panels = _panels([*log["obs"], *log["action"]])
    time, outputs, inputs = (np.array(check.response[key], float) for key in ("time", "outputs", "inputs"))
    for axes, values in zip(panels, outputs.T[: len(log["obs"])], strict=False):
        axes.plot(time, values, color="C0")
    for axes, aim in zip(panels[: len(log["obs"])], check.response["set_points"], strict=False):
        if aim is not None:
            axes.axhline(aim, color="grey", linestyle="--", linewidth=1)
    for axes, values in zip(panels[len(log["obs"]) :], inputs.T, strict=False):
        axes.plot(time, values, color="C2", drawstyle="steps-post")
    for axes in panels:
        axes.axvline(time[len(time) // 2], color="grey", linestyle=":")
    return encoded(figure)
