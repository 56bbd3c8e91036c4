"""A historian's log, with a time, a tag and a value in each row, turned into one column for each tag."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctrl_agents.logs.cells import as_text
from ctrl_agents.logs.names import locate
from ctrl_envs.checks import Array


def widened(
    time: Array, tags: pd.Series, values: pd.Series, states: Sequence[str], held: Sequence[str]
) -> tuple[Array, pd.DataFrame]:
    """The times at which the first state was read, and each tag's value then.

    A `held` tag keeps its last value, since it may be logged only when it changes. Another state is interpolated
    between its own readings.
    """
    codes, distinct = pd.factorize(tags, use_na_sentinel=False)
    names, labels = np.unique(as_text(pd.Series(distinct)).to_numpy(str), return_inverse=True)
    tag, known = labels[codes], names.tolist()

    def rows_of(name: str) -> Array:
        try:
            rows = np.flatnonzero((tag == locate(name, known)) & np.isfinite(time))
        except ValueError as error:
            raise ValueError(str(error).replace("column", "tag")) from None
        rows = rows[np.argsort(time[rows], kind="stable")]
        return rows[np.append(np.diff(time[rows]) > 0, True)[: len(rows)]]  # of two at one time, the later counts

    grid, columns = time[rows_of(states[0])], {}
    for name in dict.fromkeys([*states, *held]):
        rows = rows_of(name)
        # Loggers stamp the tags of one scan a little apart.
        slack = 0.05 * float(np.median(np.diff(grid))) if len(grid) > 1 else 0.0
        last = np.searchsorted(time[rows], grid + slack, side="right") - 1
        column = pd.Series(values.to_numpy()[rows[last.clip(0)]]).where(last >= 0)
        if name in states and (between := np.abs(time[rows[last.clip(0)]] - grid) > slack).any():
            numbers = pd.to_numeric(values.iloc[rows], errors="coerce").to_numpy(np.float64)
            column = column.where(~between, np.interp(grid, time[rows], numbers, left=np.nan, right=np.nan))
        columns[known[locate(name, known)]] = column
    return grid, pd.DataFrame(columns)
