"""ctrl-eval."""

from pathlib import Path
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from ctrl_agents.cli import results
from ctrl_agents.cli.config import ScoreConfig
from ctrl_agents.cli.entry import launch, plain_errors, reported_warnings
from ctrl_agents.cli.log_source import read_log
from ctrl_agents.cli.log_value import value_on_log
from ctrl_agents.cli.run_folder import stored_config
from ctrl_agents.cli.saved import agent_file, open_agent
from ctrl_agents.cli.sources import make_env
from ctrl_agents.monitoring.evaluation import evaluate


def score(given: DictConfig) -> None:
    messages: list[str] = []
    with plain_errors(), reported_warnings(messages):
        config = cast(ScoreConfig, OmegaConf.to_object(given))
        if config.head not in (None, "mlp"):
            raise ValueError(f"head can only be mlp, to value the policy with a network; got {config.head!r}")
        torch.set_num_threads(1)
        agent, basis = open_agent(config.model, config.basis, config.device)
        if not config.env.id and not config.data.is_log:
            _use_the_runs_own(config)
        outcome: dict[str, Any] = {}
        if config.env.id:
            env = make_env(config.env)
            outcome |= evaluate(agent, env, config.episodes, control_dt=config.control_dt, seed=config.seed).summary()
        if config.data.is_log:
            outcome |= value_on_log(agent, read_log(config.data).data, basis, config.head)
        print(results.table({agent.algorithm(): outcome}))
        print("± gives the 95% interval.")
        if config.out:
            results.write_json(Path(config.out), "score", {**outcome, "warnings": messages})


def _use_the_runs_own(config: ScoreConfig) -> None:
    """Score on the env or the log that the agent was trained with."""
    folder = agent_file(config.model).parent
    if not (folder / results.RESULT).exists():
        raise ValueError("say what to score the agent on: env=..., or data.path=... with its columns")
    run, _ = stored_config(folder)
    if run.data.reward_function or ":" in (run.env.id or ""):
        raise ValueError(
            "this run used Python code of its own, which is not imported on a file's word: name the env, or "
            "the log with its reward_function, on the command line"
        )
    run.env.dt = config.env.dt or run.env.dt
    config.env, config.data = run.env, run.data


def main() -> None:
    launch(score, "eval")
