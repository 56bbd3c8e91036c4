"""ctrl-export."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import cast

from omegaconf import DictConfig, OmegaConf

from ctrl_agents.cli import results
from ctrl_agents.cli.config import ExportConfig
from ctrl_agents.cli.entry import launch, plain_errors
from ctrl_agents.cli.saved import agent_file, open_agent
from ctrl_agents.policies.onnx import export_onnx


def export(given: DictConfig) -> None:
    with plain_errors():
        config = cast(ExportConfig, OmegaConf.to_object(given))
        agent, _ = open_agent(config.model, config.basis)
        source = agent_file(config.model)
        path = Path(config.out) if config.out else source.with_suffix(".onnx")
        if path.resolve() == source.resolve():
            raise ValueError(f"out={path} would overwrite the agent itself")
        with suppress(ValueError):  # most policies are not linear
            print(results.linear_policy_text(*agent.linear_policy()))
        logging.disable(logging.WARNING)  # the exporter reports on its own internals
        export_onnx(agent, path, config.precision)
        print(f"Wrote {path}")


def main() -> None:
    launch(export, "export")
