import numpy as np

from ctrl_agents import Transitions, collect
from ctrl_envs import LQREnv, Uniform


def theta_of(agent):
    """A scalar agent's Q on the paper's basis (s², sa, a², 1)."""
    s, a = np.random.default_rng(0).uniform(-1, 1, (2, 200, 1))
    basis = np.hstack([s * s, s * a, a * a, np.ones_like(s)])
    return np.linalg.lstsq(basis, agent.q_values(s, a), rcond=None)[0]


def gain_of(agent):
    return agent.linear_policy()[0]


def free_lqr(n=2000, hold=1, seed=0, **env_options):
    """An LQR with no action bound, and uniform data from it."""
    env = LQREnv(action_limit=np.inf, **env_options)
    return env, collect(env, n, Uniform(limits=(-1, 1)), hold=hold, seed=seed)


def changed(data, **columns):
    return Transitions(**{**data.columns(), **columns})


def joined(*parts):
    columns = [{**part.columns(), "dt": part.intervals} for part in parts]
    return Transitions(**{name: np.concatenate([each[name] for each in columns]) for name in columns[0]})


def mirrored(data, mean):
    """Each row again with its noise reversed. That stands in for far more data: the drift is then exact."""
    return joined(data, changed(data, next_obs=2 * mean - data.next_obs))
