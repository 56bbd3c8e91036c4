"""Takes out of logged actions the part of their dither that was known a step before.

Dither that lasts moves the state, so the two go together, and a plain clone learns a weaker law than the controller's.
What is new in the dither is independent of the state (Cochrane and Orcutt, 1949).
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctrl_agents.data.transitions import Transitions
from ctrl_agents.targets.base import Batch

FORGETTING = 0.99  # for each batch, of the sums that say how much of the dither lasts


def with_earlier_rows(table: Batch, data: Transitions, lag: int) -> Batch:
    """Beside each row, the one `lag` rows before it in its trajectory, if there is one."""
    rows = np.arange(len(data))
    later, earlier = list(data.links.path(rows, 1 + lag))[-1], rows.copy()
    earlier[later[later >= 0]] = rows[later >= 0]
    index, action = torch.as_tensor(earlier, device=table["obs"].device), table["action"]
    exists = torch.as_tensor(earlier != rows).to(action)[:, None]
    return table | {"earlier_obs": table["obs"][index], "earlier_action": action[index], "has_earlier": exists}


class Dither:
    """It is what `clone` misses, so the two are found together."""

    def __init__(self, clone: Callable[[Tensor], Tensor]) -> None:
        self._clone = clone
        self._lasted: Tensor | float = 0.0
        self._squared: Tensor | float = 0.0

    @torch.no_grad()
    def removed(self, batch: Batch) -> Tensor:
        """The actions of a batch `with_earlier_rows`."""
        now, before = self._clone(torch.cat([batch["obs"], batch["earlier_obs"]])).chunk(2)
        now, before = batch["action"] - now, (batch["earlier_action"] - before) * batch["has_earlier"]
        self._lasted = FORGETTING * self._lasted + (now * before).sum(dim=0)
        self._squared = FORGETTING * self._squared + before.square().sum(dim=0)
        return batch["action"] - (self._lasted / (self._squared + 1e-12)).clamp(0, 1) * before
