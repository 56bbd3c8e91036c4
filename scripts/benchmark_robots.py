"""Learning on the field's usual envs, with default options, beside Stable-Baselines3's SAC.

Each run is kept in outputs/robots and is not repeated: delete that folder to measure afresh.
"""

import json
import time
from pathlib import Path
from typing import Any

from stable_baselines3 import SAC

from ctrl_agents import PhiBEQ, QLearning
from field_envs import make, mean_return, steps_per_native_step

FOLDER = Path("outputs/robots")
STEPS, CHECKS = 100_000, 10  # at the env's own Δt
MOTOR, MOTOR_STEPS = "Cont-CC-PMSM-v0", 20_000


def learner(method: str, name: str, seed: int) -> Any:
    given: dict[str, Any] = {"gamma": 0.9} if name == MOTOR else {}
    if method != "SAC":
        return {"PhiBE-Q": PhiBEQ, "Q-learning": QLearning}[method](make(name), seed=seed, **given)
    finer = round(steps_per_native_step(name))  # the same discount and as many updates for each simulated second
    matching = {"gamma": 0.99 ** (1 / finer), "train_freq": finer, "learning_starts": 100 * finer, **given}
    return SAC("MlpPolicy", make(name), seed=seed, **matching)


def curve(method: str, name: str, seed: int) -> dict[str, list[float]]:
    """The greedy return, the processor seconds spent in training and the updates, after each tenth of a run."""
    path = FOLDER / f"{method} {name.replace('/', ' ')} {seed}.json"
    if path.exists():
        return json.loads(path.read_text())
    model, spent = learner(method, name, seed), 0.0
    steps = round((MOTOR_STEPS if name == MOTOR else STEPS) * steps_per_native_step(name) / CHECKS)
    found: dict[str, list[float]] = {"return": [], "seconds": [], "updates": []}
    for check in range(1, CHECKS + 1):
        started = time.process_time()
        model.learn(steps, **({"reset_num_timesteps": False} if method == "SAC" else {}))
        spent += time.process_time() - started
        found["return"].append(
            mean_return(model, name, 10 if check == CHECKS and "@" not in name else 3 if check == CHECKS else 1)
        )
        found["seconds"].append(spent)
        found["updates"].append(model._n_updates if method == "SAC" else model.num_updates)
        print(f"{path.stem}: {found['return'][-1]:.0f} after {check * steps:,} steps and {spent:.0f} s", flush=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(found))
    return found
