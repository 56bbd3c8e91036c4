"""Local Minari datasets."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ctrl_agents.core import storage
from ctrl_agents.core.spaces import column_names, observation_rows
from ctrl_agents.logs.source import Logged, Source
from ctrl_agents.logs.tables import MAX_LOG_ROWS
from ctrl_envs.checks import positive


def open_minari(dataset: Any) -> Any:
    """A dataset object as it is, or a local one by its folder or id. Nothing is downloaded."""
    try:
        import minari
    except ImportError:
        raise ImportError("reading Minari datasets needs the extra 'minari': pip install '.[minari]'") from None
    if isinstance(dataset, minari.MinariDataset):
        return dataset
    folder = Path(dataset) if Path(dataset).is_dir() else minari.storage.get_dataset_path(str(dataset))
    folder = folder / "data" if (folder / "data").is_dir() else folder
    if not (folder / "metadata.json").is_file():
        raise FileNotFoundError(f"{dataset}: no such local Minari dataset")
    with storage.blaming(folder):
        # Without these, Minari would import and run whatever env the metadata names, to find the spaces.
        if not {"observation_space", "action_space"} <= set(json.loads((folder / "metadata.json").read_bytes())):
            raise ValueError("the dataset's metadata does not state its spaces")
        return minari.MinariDataset(folder)


def from_minari(dataset: Any, dt: float) -> Logged:
    """Minari's rewards are amounts per step, as Gymnasium's are."""
    dt, dataset = positive("dt", dt), open_minari(dataset)
    if not 0 < dataset.total_steps <= MAX_LOG_ROWS:
        raise ValueError(f"a dataset must have 1 to {MAX_LOG_ROWS:,} steps, got {dataset.total_steps:,}")
    parts = []
    for episode in dataset.iterate_episodes():
        obs, _ = observation_rows(dataset.observation_space, episode.observations)
        parts.append((obs[:-1], episode.actions, episode.rewards / dt, obs[1:], episode.terminations))
    # Minari sorts a Dict's keys. The names let an agent put them back in its own order.
    source = Source(keys, [], dataset.total_steps, {}) if (keys := column_names(dataset.observation_space)) else None
    names = "obs", "action", "reward_rate", "next_obs", "terminated"
    return Logged({"dt": dt, **dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))}, source)
