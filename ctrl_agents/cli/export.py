"""ctrl-export."""

import logging
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import cast

from omegaconf import DictConfig, OmegaConf

from ctrl_agents.cli import results
from ctrl_agents.cli.config import ExportConfig
from ctrl_agents.cli.entry import launch, plain_errors
from ctrl_agents.cli.saved import agent_file, open_agent
from ctrl_agents.export import export_onnx, export_state_space


def export(given: DictConfig) -> None:
    with plain_errors():
        config = cast(ExportConfig, OmegaConf.to_object(given))
        agent, source = open_agent(config), agent_file(config.model)
        path = Path(config.out) if config.out else source.with_suffix(".onnx")
        matrices = Path(config.matrices) if config.matrices else path.with_suffix(".json")
        if {path.resolve(), matrices.resolve()} & {source.resolve(), source.resolve().with_name(results.RESULT)}:
            raise ValueError("out and matrices would overwrite the agent itself, or its result")
        if agent.failed_check and not config.force:
            raise ValueError(f"{agent.check} To export it all the same, add force=true.")
        with suppress(ValueError):  # most policies are not linear
            print(results.linear_policy_text(*agent.linear_policy()))
        with nullcontext() if config.matrices else suppress(ValueError):
            if config.matrices or agent.has_memory:
                export_state_space(agent, matrices, force=config.force)
                print(f"Wrote {matrices}")
        logging.disable(logging.WARNING)  # the exporter reports on its own internals
        export_onnx(agent, path, config.precision, force=config.force)
        print(f"Wrote {path}")


def main() -> None:
    launch(export, "export")
