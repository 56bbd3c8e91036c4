"""A horizon that lengthens while the policy's own episodes show it to be short-sighted.

A short horizon learns quickly, and is right if what the policy gains early in an episode lasts. A swimmer that makes
one stroke and stalls, and a hopper that sprints and falls, both gain what their horizon shows and then no more.
They do so in every episode. A robot that now and then flips over is only clumsy, and more foresight would slow it.
So is one that drops a pole which it was handed upright: it has bought nothing with the fall.
"""

import numpy as np

from ctrl_agents.data.episodes import Course
from ctrl_agents.data.transitions import Transitions

LASTING = 0.5  # the share of its first gain that a policy must still have at the time limit
SURE = 2  # standard errors over the episodes
DOUBLING = 5000  # updates; values have to follow
POOR_STARTS = 0.1  # the share of episodes that may start badly, where the start gives the reward away


def adapted(horizon: float, shortest: float, course: Course, random_rate: float, updates: int) -> float:
    """After so many more `updates`. A gain is over random play, or over nothing where episodes terminate."""
    floor = 0.0 if course.terminates else random_rate
    first, last = course.first_rate - floor, course.last_rate - floor
    pace = 2 ** min(updates / DOUBLING, 1)  # one look at the episodes supports no more, however long ago the last was
    # A termination lies half an episode ahead on average, and a horizon beyond it would only take the urgency away.
    longest = max(shortest, course.duration / (2 if course.terminates else 1))
    if horizon > longest:
        return max(horizon / pace, longest)
    lost = LASTING * first - last
    is_short_sighted = np.mean(first) > 0 and np.mean(lost) > SURE * np.std(lost, ddof=1) / np.sqrt(np.size(lost))
    # A policy that runs into its fall does so at about the same time in each episode. An accident comes at any time.
    reach = min(longest, course.briefest / 2) if course.terminates else longest
    return min(horizon * pace, reach) if is_short_sighted and horizon < reach else horizon


def is_given_away(data: Transitions, random_rate: float) -> bool:
    """Whether episodes start nearer to the best reward rate than to that of random play."""
    starts = data.reward_rate[data.links.previous() < 0]
    return bool(np.quantile(starts, POOR_STARTS, method="lower") > (data.reward_rate.max() + random_rate) / 2)
