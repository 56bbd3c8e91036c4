"""From the log of a running system to a policy, with default options, judged on the true system.

The systems and the public data set are not part of the project. Parts that need them are skipped where they are absent.
"""

import importlib
import inspect
import resource
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

import other_systems
import peers
from bench import heading, in_parallel, kept, listed, row, run_parts
from ctrl_agents import PhiBEQ, Transitions, UnsafeControllerError, collect, evaluate
from ctrl_envs import GlucoseEnv
from ctrl_envs.checks import Array
from ctrl_envs.glucose import Pump, risk
from robot_logs import HALF_TRAINED, KINDS, robot_log

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEEDS = 0, 1, 2
SHARED_SYSTEMS = "Reactor", "Tanks", "Swing"


def shared() -> Any:
    sys.path.append(str(SHARED))
    return importlib.import_module("running_systems")


def system_named(name: str, finer: int = 1, noise: float = 0.0) -> Any:
    """`noise` is that of the sensors, as a share of each reading's spread. Set points are read exactly."""
    system = getattr(other_systems if hasattr(other_systems, name) else shared(), name)()
    log = shared().play(system, system.controller, n=50, dither=0.05)[0]
    spread = noise * log["obs"].std(axis=0) * ((log["obs"] != log["next_obs"]).mean(axis=0) > 0.5)
    exact, own = system.observe, np.random.default_rng(7)
    system.observe = lambda x, rng: exact(x, rng) + spread * own.standard_normal((len(x), len(spread)))
    system.dt, system.steps = system.dt / finer, system.steps * finer
    return system


def fitted(data: Transitions, low: Array, high: Array, seed: int, **options: Any) -> Any:
    spaces: dict[str, Any] = {
        "observation_space": Box(-np.inf, np.inf, data.obs.shape[1:]),
        "action_space": Box(low, high, dtype=np.float64),
    }
    return PhiBEQ(**spaces, dt=float(np.median(data.dt)), seed=seed, **options).fit(data)


def played(system: Any, agent: Any) -> float:
    return shared().play(system, lambda obs, state: agent.predict(obs, state, deterministic=True))[1]


def described(agent: Any, true: float, reference: float, started: float) -> dict[str, Any]:
    check = agent.check
    return {
        "ratio": true / reference,
        "true": true,
        "expected": check.expected_return,
        "covered": bool(check.interval[0] <= true <= check.interval[1]),
        "outcome": check.outcome,
        "seconds": time.process_time() - started,
    }


@kept
def one_system(
    name: str, seed: int, finer: int = 1, noise: float = 0.0, episodes: int = 50, dither: float = 0.05, **options: Any
) -> dict[str, Any]:
    """The ratio is of the cost to the controller's own, without dither and on the same starts."""
    system, play, started = system_named(name, finer, noise), shared().play, time.process_time()
    log = play(system, system.controller, n=episodes, seed=seed + 1, dither=dither, hold=5 * finer)[0]
    try:
        agent = fitted(Transitions(**log), system.low, system.high, seed, **options)
    except UnsafeControllerError:
        return {"outcome": "refused"}
    return described(agent, played(system, agent), play(system, system.controller)[1], started)


@kept
def one_dmsd(seed: int) -> dict[str, Any]:
    file, system, started = np.load(SHARED / "data/neorl2_dmsd.npz"), shared().Springs(), time.process_time()
    data = Transitions(file["obs"], file["action"], file["reward"] / system.dt, file["next_obs"], system.dt)
    agent = fitted(data, system.low, system.high, seed)
    found = described(agent, played(system, agent), 1.0, started)
    return {**found, "ratio": system.normalised(found["true"])}


def glucose_days(env: gym.Env, policy: Any, days: int = 40) -> tuple[float, float]:
    """The mean risk, and the share of the time below 70 mg/dL."""
    levels = []
    for day in range(days):
        obs, state, ended = env.reset(seed=1000 + day)[0], None, False
        while not ended:
            action, state = policy(obs, state)
            obs, _, _, ended, info = env.step(action)
            levels.append(info["glucose"])
    return float(risk(np.array(levels)).mean()), float(np.mean(np.array(levels) < 70))


def pump(env: Any) -> Any:
    def policy(obs: Array, state: Any) -> tuple[Array, Any]:
        state = state or Pump(noise=0.0)
        return state.act(obs[None], env.action_space, env.dt, np.random.default_rng(0))[0], state

    return policy


@kept
def one_patient(patient: int, seed: int) -> dict[str, Any]:
    env, started = GlucoseEnv(patient), time.process_time()
    try:
        agent = PhiBEQ(env, memory=True, seed=seed).fit(collect(env, 100 * 288, env.behaviour, seed=seed))
    except UnsafeControllerError:
        return {"outcome": "refused"}
    ours, theirs = (
        glucose_days(env, lambda obs, state: agent.predict(obs, state, deterministic=True)),
        glucose_days(env, pump(env)),
    )
    return {**described(agent, -ours[0], -theirs[0], started), "low": ours[1], "pump's low": theirs[1]}


@kept
def one_robot(name: str, kind: str, seed: int, **options: Any) -> dict[str, Any]:
    data, started = robot_log(name, kind), time.process_time()
    agent: Any = PhiBEQ(gym.make(name), seed=seed, **options).fit(data)
    return described(agent, evaluate(agent, gym.make(name)).mean, agent.check.logged_return, started)


def balancing(obs: Array, rng: np.random.Generator) -> Array:
    """Loses the pole in the end, since it ignores the cart and often slips."""
    return np.where(rng.random(len(obs)) < 0.3, rng.integers(2, size=len(obs)), obs[:, 2] + 0.1 * obs[:, 3] > 0)


@kept
def one_switch(seed: int) -> dict[str, Any]:
    """Discrete actions. The ratio is of the return to the log's."""
    env, rng, started = gym.make("CartPole-v1"), np.random.default_rng(seed), time.process_time()
    try:
        agent: Any = PhiBEQ(env, seed=seed).fit(
            collect(env, 10_000, lambda obs: balancing(obs, rng).astype(int), trajectories=True, seed=seed)
        )
    except UnsafeControllerError:
        return {"outcome": "refused"}
    return described(agent, evaluate(agent, env, 50).mean, agent.check.logged_return, started)


def called(function: Any) -> Any:
    return function()


def over_seeds(*cases: Any) -> list[list[dict[str, Any]]]:
    found = in_parallel(called, [(partial(case, seed=seed),) for case in cases for seed in SEEDS])
    return [found[k : k + len(SEEDS)] for k in range(0, len(found), len(SEEDS))]


def column(runs: list[dict[str, Any]], name: str, form: str = ".2f") -> str:
    return ", ".join(listed([run[name]], form) if name in run else run["outcome"] for run in runs)


def covered(runs: list[dict[str, Any]]) -> str:
    return f"{sum(run.get('covered', False) for run in runs)} of {len(runs)}"


def ratios(cases: dict[str, Any]) -> None:
    heading("Log", "Cost over the controller's", "True return in the interval", seeds=SEEDS)
    for label, runs in zip(cases, over_seeds(*cases.values()), strict=True):
        row(label, column(runs, "ratio"), covered(runs))


def systems() -> None:
    """50 episodes with 5% dither"""
    cases = {name: partial(one_system, name) for name in (*SHARED_SYSTEMS, "Crane", "Heater", "Fermenter")}
    ratios({**cases, "Reactor, logged ten times as fast": partial(one_system, "Reactor", finer=10)})


def unseen() -> None:
    """the same, on systems that had no part in the defaults"""
    ratios({name: partial(one_system, name) for name in ("Neutraliser", "Ship", "Mixer")})


def noise() -> None:
    """the same, with 2% sensor noise"""
    ratios({f"{name}, 2% sensor noise": partial(one_system, name, noise=0.02) for name in SHARED_SYSTEMS})


def dmsd() -> None:
    """NeoRL-2's public set, from its reward column alone"""
    heading("Data set", "Normalised score", "True return in the interval", seeds=SEEDS)
    (runs,) = over_seeds(one_dmsd)
    row("NeoRL-2's DMSD", column(runs, "ratio", ".1f"), covered(runs))


def glucose() -> None:
    """100 days of each of five patients, with memory"""
    heading("Patient", "Risk over the pump's", "Time below 70 mg/dL", "The pump's", "In the interval", seeds=SEEDS)
    for patient, runs in enumerate(over_seeds(*(partial(one_patient, k) for k in range(5)))):
        lows = column(runs, "low", ".1%"), column(runs[:1], "pump's low", ".1%")
        row(str(patient), column(runs, "ratio"), *lows, covered(runs))


@kept
def one_clone(name: str, kind: str, seed: int) -> dict[str, Any]:
    env: Any = gym.make(name)
    policy, total = peers.clone(robot_log(name, kind), env.action_space.low, env.action_space.high, seed), 0.0
    for episode in range(10):
        obs, ended = env.reset(seed=episode)[0], False
        while not ended:
            obs, reward, terminated, truncated, _ = env.step(policy(obs[None])[0])
            total, ended = total + reward, terminated or truncated
    return {"true": total / 10}


def made_logs(name: str) -> None:
    robot_log(name, KINDS[-1])


def robots() -> None:
    """50,000 rows of a half-trained agent, and its replay buffer"""
    heading("Log", "Its own return", "Our policy", "A plain clone", "In the interval", seeds=SEEDS)
    in_parallel(made_logs, zip(HALF_TRAINED))
    for name, kind in ((name, kind) for name in HALF_TRAINED for kind in KINDS):
        ours, clones = over_seeds(partial(one_robot, name, kind), partial(one_clone, name, kind))
        own = f"{ours[0]['true'] / ours[0]['ratio']:,.0f}"
        row(f"{name}, {kind}", own, column(ours, "true", ",.0f"), column(clones, "true", ",.0f"), covered(ours))


def harm() -> None:
    """logs that support little, each on a seed of its own; a policy that is refused is run all the same"""
    kinds: dict[str, dict[str, Any]] = {
        "no dither": {"dither": 0.0},
        "5 episodes": {"episodes": 5},
        "5 episodes, no dither": {"episodes": 5, "dither": 0.0},
        "15 episodes, 1% dither, 2% noise": {"episodes": 15, "dither": 0.01, "noise": 0.02},
    }
    names = *SHARED_SYSTEMS, "Crane", "Heater"
    cases = {f"{name}, {kind}": partial(one_system, name, **each) for name in names for kind, each in kinds.items()}
    cases["A valve that does nothing"] = partial(one_system, "StuckValve")
    cases["The same, 5 episodes"] = partial(one_system, "StuckValve", episodes=5)
    seeds = range(100, 100 + len(cases))  # the rules were chosen on others
    heading("Log", "Outcome", "Cost over the controller's", "True return in the interval", seeds=seeds)
    jobs = [(partial(case, seed=seed, force=True),) for seed, case in zip(seeds, cases.values(), strict=True)]
    for label, run in zip(cases, in_parallel(called, jobs), strict=True):
        outcome = "refused" if run["outcome"] == "worse" else run["outcome"]
        row(label, outcome, column([run], "ratio"), "yes" if run["covered"] else "no")


def switches() -> None:
    """Discrete actions with terminations: CartPole under a rule that ignores the cart"""
    heading("Log", "Return over the log's", "True return in the interval", seeds=SEEDS)
    (runs,) = over_seeds(one_switch)
    row("CartPole-v1, 10,000 rows", column(runs, "ratio"), covered(runs))


def one_peer(name: str, peer: str) -> tuple[float, float]:
    """The cost over the controller's, and the seconds of the fit."""
    system, play = system_named(name), shared().play
    data, started = Transitions(**play(system, system.controller, n=50, seed=1, dither=0.05)[0]), time.process_time()
    if peer == "PhiBE-Q":
        policy = fitted(data, system.low, system.high, 0).act
    else:
        policy = (peers.clone if peer == "Clone" else partial(peers.from_d3rlpy, peer))(
            data, system.low, system.high, 0
        )
    seconds = time.process_time() - started
    return play(system, lambda obs, _: (policy(obs), None))[1] / play(system, system.controller)[1], seconds


def beside_others() -> None:
    """d3rlpy's TD3+BC and IQL, and a plain clone, at 10,000 updates each"""
    methods = "PhiBE-Q", "TD3PlusBC", "IQL", "Clone"
    heading("Cost over the controller's, and time", "PhiBE-Q", "TD3+BC", "IQL", "A plain clone", seeds=[0])
    for name in SHARED_SYSTEMS:
        found = in_parallel(one_peer, [(name, peer) for peer in methods])
        row(name, *(f"{ratio:.2f} in {seconds:.0f} s" for ratio, seconds in found))


def one_long_log(episodes: int) -> tuple[dict[str, Any], float]:
    run = inspect.unwrap(one_system)("Tanks", 0, episodes=episodes)  # a result that was kept would take no memory
    return run, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def size() -> None:
    """a million rows of the tanks, in a process of their own"""
    ((run, peak),) = in_parallel(one_long_log, [(5000,)])
    row("A million rows of the tanks", f"{run['ratio']:.2f} of the cost, in {run['seconds']:.0f} s and {peak:.2f} GB")


if __name__ == "__main__":
    own = [glucose, robots, switches]
    if not SHARED.exists():
        print(f"{SHARED} is absent, so only these parts can run: {', '.join(part.__name__ for part in own)}")
    run_parts(__doc__, *own, *([systems, unseen, noise, dmsd, harm, beside_others, size] if SHARED.exists() else []))
