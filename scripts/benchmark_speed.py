"""Speed beside Stable-Baselines3: one thread, 64×64 networks, batches of 256. Run it on an idle machine.

The contenders take turns, and each figure is the median of their turns.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import DQN, SAC

from bench import heading, medians, row, run_parts, show
from ctrl_agents import PhiBEQ, ReplayBuffer, Transitions, collect
from ctrl_agents.agent import Agent
from ctrl_envs import LQREnv, PendulumEnv

DT = 0.01  # fine enough that PhiBE-Q fits a drift and steps along it
TURN = 500  # updates


def repeat(n: int, call: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: [call() for _ in range(n)]


def dqn(env: gym.Env) -> DQN:
    return DQN("MlpPolicy", env, batch_size=256, train_freq=1, policy_kwargs={"net_arch": [64, 64]}).learn(1000)


def whole_fit(theirs: DQN, data: Transitions, steps: int) -> tuple[float, float]:
    """The seconds of a fit, its drift fit included, and of as many DQN updates, taken in between its own."""
    other: list[float] = []

    def give_way(agent: Agent) -> None:
        if agent.num_updates % TURN == 0:
            other.extend(medians(lambda: theirs.train(TURN, 256), turns=1))

    (both,) = medians(lambda: PhiBEQ(PendulumEnv(dt=DT), seed=0).fit(data, steps, give_way), turns=1)
    return both - sum(other), sum(other)


def rates() -> None:
    """updates, online steps and single actions, on the pendulum at dt = 0.01"""

    def report(name: str, n: int, mine: float, other: float) -> None:
        row(name, f"{n / mine:,.0f}", f"{n / other:,.0f}", f"{other / mine:.1f}")

    heading("Per second", "PhiBE-Q", "Stable-Baselines3's DQN", "Ratio", seeds=[0])
    n, obs = TURN, PendulumEnv().reset(seed=0)[0]
    ours, theirs = PhiBEQ(PendulumEnv(dt=DT), seed=0, update_interval=DT).learn(6000), dqn(PendulumEnv(dt=DT))
    cart, cart_dqn = PhiBEQ(gym.make("CartPole-v1"), seed=0).learn(3000), dqn(gym.make("CartPole-v1"))
    pairs: dict[str, tuple[Callable[[], Any], Callable[[], Any]]] = {
        "Updates from the buffer": (repeat(n, ours.update), lambda: theirs.train(n, 256)),
        "Updates on CartPole, with twin networks": (repeat(n, cart.update), lambda: cart_dqn.train(n, 256)),
        "Online steps, at one update each": (lambda: ours.learn(n), lambda: theirs.learn(n, reset_num_timesteps=False)),
        "Single actions": (repeat(n, lambda: ours.act(obs)), repeat(n, lambda: theirs.predict(obs))),
    }
    for name, tasks in pairs.items():
        report(name, n, *medians(*tasks, turns=15))
    data = collect(PendulumEnv(dt=DT), 100_000, seed=0)
    steps = 4000  # in a longer fit, the drift's share of the time is smaller
    seconds = np.median([whole_fit(theirs, data, steps) for _ in range(9)], axis=0)
    report(f"Updates in a whole fit of {steps:,}, with the drift's fit", steps, *seconds)


def seconds_to_swing_up(learn: Callable[[int], Any], model: Any) -> float:
    """Training time until the mean of 20 greedy episodes reaches −200, checked every 500 steps."""
    envs, spent = gym.make_vec("Pendulum-v1", 20), 0.0
    for _ in range(60):
        spent += medians(lambda: learn(500), turns=1)[0]
        obs, total = envs.reset(seed=0)[0], 0.0
        for _ in range(200):
            obs, reward, *_ = envs.step(model.predict(obs, deterministic=True)[0])
            total += float(np.mean(reward))
        if total >= -200:
            return spent
    return np.inf


def swing_up() -> None:
    """seconds to −200 on Pendulum-v1; SAC has the RL Zoo's settings, the defaults with a learning rate of 1e-3"""
    ours, theirs = [], []
    for seed in range(3):
        agent = PhiBEQ(gym.make("Pendulum-v1"), seed=seed)
        sac = SAC("MlpPolicy", gym.make("Pendulum-v1"), learning_rate=1e-3, seed=seed)
        ours.append(seconds_to_swing_up(agent.learn, agent))
        theirs.append(seconds_to_swing_up(partial(sac.learn, reset_num_timesteps=False), sac))
    heading("Method", "Seconds", seeds=range(3))
    show("PhiBE-Q", ours, ".1f")
    show("SAC", theirs)


def scaling() -> None:
    """the cost of more states, of exact transitions, and of the buffer"""
    agents = []
    for d in (3, 64):
        env = LQREnv(-np.eye(d), np.ones(d), sigma=0.3, dt=DT)
        agents.append(PhiBEQ(env, seed=0, learning_starts=5000).learn(5001))
    few, many = medians(*(repeat(1024, agent.update) for agent in agents))
    show("An update with 64 states, over one with 3", [many / few], ".2f")
    show("Seconds for a million exact LQR transitions", medians(lambda: collect(LQREnv(sigma=0.2), 1_000_000)), ".2f")
    spaces = gym.make("Pendulum-v1")
    raw = 1000 * (4 * (3 + 1 + 1 + 3) + 1)  # float32 columns and one flag
    buffer = ReplayBuffer(1000, spaces.observation_space, spaces.action_space, 1)
    collect(spaces, 1000, buffer=buffer, dt=1)
    show("The buffer, over its raw float32 arrays", [buffer.nbytes / raw], ".2f")


if __name__ == "__main__":
    run_parts(__doc__, rates, swing_up, scaling)
