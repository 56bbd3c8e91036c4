"""What is said when a sweep is over."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ctrl_agents.cli import results


class Summary(Callback):
    """One job's failure does not end a sweep, so count the failures here."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        statuses = [results.status_of(path.parent) for path in folder.glob(f"*/{results.RESULT}")]
        failed = statuses.count("failed")
        if statuses and failed == len(statuses):
            sys.exit(f"error: all {failed} jobs failed")
        if statuses:
            print(f"\n{statuses.count('finished')} of {len(statuses)} jobs finished. Next: ctrl-report {folder}")
