"""Opening the agent that ctrl-eval or ctrl-export is pointed at."""

from pathlib import Path

from ctrl_agents.agent import Agent
from ctrl_agents.algorithms import load
from ctrl_agents.cli import results
from ctrl_agents.cli.config import ExportConfig, ScoreConfig
from ctrl_agents.cli.entry import import_function
from ctrl_agents.cli.job import AGENT


def agent_file(given: str) -> Path:
    """A file as it is, or the chosen agent of a run folder, if the last run there made one."""
    folder = Path(given)
    if not folder.is_dir():
        return folder
    if (folder / results.RESULT).exists():
        result = results.read_json(folder / results.RESULT, "result")
        outcome = result.get("agents", {}).get(result.get("agent"), {})
        if outcome.get("status") != "finished":
            cause = f"failed: {outcome['error']}" if "error" in outcome else "has not finished"
            raise ValueError(f"the last run in {folder} made no agent, since it {cause}")
    return folder / AGENT


def open_agent(config: ScoreConfig | ExportConfig, device: str = "cpu") -> Agent:
    names = {"basis": config.basis, "network": config.network}
    code = {key: import_function(key, name) for key, name in names.items() if name}
    return load(agent_file(config.model), device=device, basis=code.get("basis"), network=code.get("network"))
