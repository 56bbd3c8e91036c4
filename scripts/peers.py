"""Other ways to learn from a log: a plain clone, and d3rlpy's TD3+BC and IQL."""

import importlib
from collections.abc import Callable

import numpy as np
import torch

from ctrl_agents import Transitions
from ctrl_envs.checks import Array

UPDATES = 10_000
Policy = Callable[[Array], Array]


def clone(data: Transitions, low: Array, high: Array, seed: int) -> Policy:
    """A 256×256 network, fitted to the logged actions by least squares."""
    torch.manual_seed(seed)
    mean, spread, middle, radius = (
        data.obs.mean(axis=0),
        data.obs.std(axis=0) + 1e-9,
        (high + low) / 2,
        (high - low) / 2,
    )
    x, y = (
        torch.tensor(each, dtype=torch.float32)
        for each in ((data.obs - mean) / spread, (data.action - middle) / radius)
    )
    layers = [torch.nn.Linear(x.shape[1], 256), torch.nn.ReLU(), torch.nn.Linear(256, 256), torch.nn.ReLU()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(256, y.shape[1]), torch.nn.Tanh())
    optimiser = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    for index in torch.randint(len(x), (UPDATES, 256)):
        optimiser.zero_grad()
        (network(x[index]) - y[index]).square().mean().backward()
        optimiser.step()
        schedule.step()
    return lambda obs: middle + radius * network(torch.tensor((obs - mean) / spread).float()).detach().numpy()


def from_d3rlpy(name: str, data: Transitions, low: Array, high: Array, seed: int) -> Policy:
    """With its own defaults, and standardised observations and rewards."""
    d3rlpy = importlib.import_module("d3rlpy")
    d3rlpy.seed(seed)
    columns = data.obs, data.action, data.reward_rate * data.dt, data.terminated
    cut = np.append(~data.continues(), True) & ~data.terminated
    dataset, scalers = (
        d3rlpy.dataset.MDPDataset(*(each.astype(np.float32) for each in columns), cut),
        d3rlpy.preprocessing,
    )
    learner = getattr(d3rlpy.algos, f"{name}Config")(
        observation_scaler=scalers.StandardObservationScaler(),
        action_scaler=scalers.MinMaxActionScaler(low, high),
        reward_scaler=scalers.StandardRewardScaler(),
    ).create()
    learner.fit(dataset, UPDATES, UPDATES, show_progress=False, logger_adapter=d3rlpy.logging.NoopAdapterFactory())
    return lambda obs: learner.predict(obs.astype(np.float32))
