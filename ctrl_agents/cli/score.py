"""ctrl-eval."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from ctrl_agents.agent import Agent
from ctrl_agents.cli import keys, recording, results
from ctrl_agents.cli.config import DataConfig, EnvConfig, ScoreConfig
from ctrl_agents.cli.entry import launch, plain_errors, reported_warnings
from ctrl_agents.cli.log_source import read_log
from ctrl_agents.cli.run_folder import stored_config
from ctrl_agents.cli.saved import agent_file, open_agent
from ctrl_agents.cli.sources import make_env
from ctrl_agents.core import storage
from ctrl_agents.core.env_info import own_dt
from ctrl_agents.monitoring.evaluation import evaluate
from ctrl_agents.valuation.policy_value import NETWORK_RESAMPLES, policy_value


def score(given: DictConfig) -> None:
    messages: list[str] = []
    with plain_errors(), reported_warnings(messages):
        config = cast(ScoreConfig, OmegaConf.to_object(given))
        if config.head not in (None, "mlp"):
            raise ValueError(f"head can only be mlp, to value the policy with a network; got {config.head!r}")
        torch.set_num_threads(1)
        agent = open_agent(config, config.device)
        _fill_in_from_the_run(config)
        _require_used(config)
        outcome = (_on_env(agent, config) if config.env.id else {}) | (
            _on_log(agent, config) if config.data.is_log else {}
        )
        print(results.table({agent.algorithm(): outcome}))
        print("± gives the 95% interval.")
        if config.out:
            storage.write_json(Path(config.out), "score", {**outcome, "warnings": messages})


def _fill_in_from_the_run(config: ScoreConfig) -> None:
    """Score on the env or the log that the agent was trained with, as changed by the keys that were given."""
    folder, given = agent_file(config.model).parent, keys.changed(config.data)
    names_its_own = config.env.id or (config.data.is_log and (config.data.obs or config.data.kind == "minari"))
    if names_its_own or not (folder / results.RESULT).exists():
        if not config.env.id and not config.data.is_log:
            raise ValueError("say what to score the agent on: env=..., or data.path=... with its columns")
        return
    run, _ = stored_config(folder)
    if config.data.path and (
        not run.data.obs
        or config.data.paths[0].suffix in (".safetensors", ".npz")
        and config.data.paths[0].suffix not in [path.suffix for path in run.data.paths]
    ):
        return  # saved transitions need no columns
    data = {
        name: value for name, value in keys.changed(run.data).items() if run.data.is_log and name not in keys.COLLECTING
    }
    if {"reward", "reward_function"} & set(given):
        data = {name: value for name, value in data.items() if name not in keys.REWARD}
    elif "set_points" in given:
        data = {name: value for name, value in data.items() if name not in keys.REWARD[:3]}
    if {"time", "dt"} & set(given):
        data = {name: value for name, value in data.items() if name not in ("time", "dt")}
    if data.get("reward_function") or (":" in (run.env.id or "") and not config.data.path):
        raise ValueError(
            "this run used Python code of its own, which is not imported on a file's word: name the env, or "
            "the log's reward_function, on the command line"
        )
    if not config.data.path:
        env = config.env
        config.env = replace(run.env, dt=env.dt or run.env.dt, params={**run.env.params, **env.params}, basis=env.basis)
        config.env = config.env if run.env.id else env
    config.data = DataConfig(**{**data, **given})


def _require_used(config: ScoreConfig) -> None:
    keys.require_used(config.data, collects=False)
    if not config.env.id:
        keys.warn(config.env, "env.", vars(EnvConfig()), "there is a log and no env")
        keys.warn(config, "", ["episodes", "control_dt", "plot", "video"], "there is a log and no env")
    if not config.data.is_log:
        keys.warn(config, "", ["head"], "it is for valuing the policy on a log")
        keys.warn(config.data, "data.", ["kind"], "ctrl-eval gathers no data")


def _on_env(agent: Agent, config: ScoreConfig) -> dict[str, Any]:
    env = make_env(config.env)
    if config.video and "rgb_array" not in env.metadata.get("render_modes", ()):
        raise ValueError(f"{config.env.id} does not render, so it has no video: use plot=")
    if config.video and Path(config.video).suffix.lower() not in (".gif", ".mp4"):
        raise ValueError(f"video must end in .gif or .mp4, got {config.video!r}")
    if config.env.dt and own_dt(env) is None and config.env.dt != agent.dt:
        keys.warn(config.env, "env.", ["dt"], f"{config.env.id} does not take a dt")
    outcome = evaluate(agent, env, config.episodes, control_dt=config.control_dt, seed=config.seed).summary()
    if config.plot:
        shown = replace(config.env, dt=config.control_dt or config.env.dt)
        recording.plot_episode(agent, make_env(shown), Path(config.plot), config.seed)
        print(f"Wrote {config.plot}")
    if config.video:
        recording.record_video(agent, make_env(config.env, render_mode="rgb_array"), Path(config.video), config.seed)
        print(f"Wrote {config.video}")
    return outcome


def _on_log(agent: Agent, config: ScoreConfig) -> dict[str, Any]:
    log = read_log(config.data)
    data = agent.read(log.data)
    if config.data.action_low is not None and data.source == log.data.source:  # else their order is another
        log.require_same_actions(agent.action_space)
    if agent.set_points is not None and data.source and data.source.set_points:
        agent.set_points = data.source.set_points["targets"]
    options: dict[str, Any] = {"head": "mlp", "resamples": NETWORK_RESAMPLES} if config.head else {}
    return results.value_entry(policy_value(agent, data, seed=config.seed, **options))


def main() -> None:
    launch(score, "eval")
