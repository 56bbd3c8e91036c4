"""Which way a fit goes."""

import warnings

from ctrl_agents.analysis.running_log import is_narrow
from ctrl_agents.errors import DataWarning
from ctrl_agents.forms.choice import needs_caution
from ctrl_agents.training.builder import Builder
from ctrl_agents.training.controllers import ControllerFitting
from ctrl_agents.training.fitting import Task, plain_fit
from ctrl_agents.training.improving import Improvement
from ctrl_agents.training.progress import Learned


def fit(builder: Builder, task: Task) -> Learned | None:
    """None if a callback stopped it before it had a result."""
    data, before = task.data, task.before and task.before.learner
    if not before or before.hyper.form == "cautious":  # which owes nothing to its last fit
        settled = builder.for_data(data)
        if (before and data.links.are_trajectories) or needs_caution(data, settled.brief()):
            if builder.options.memory == "auto" and settled.options.memory:
                warnings.warn(f"{data.hidden_state()} So memory is on.", DataWarning, stacklevel=1)
            return Improvement(settled, task).fit()
    learned = ControllerFitting(builder, task).fit() if ControllerFitting.applies(builder) else plain_fit(builder, task)
    if (
        learned
        and (form := learned.trainer.learner.hyper.form) in ("q_network", "actor")
        and is_narrow(data, builder.action_space)
    ):
        message = (
            f"The log is narrow, and the form {form!r} may then do far worse than the controller that made it. Read "
            "agent.check, or fit a new agent with form='cautious'."
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    return learned
