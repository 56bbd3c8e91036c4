"""A figure is called current only while the code that it ran is unchanged."""

import sys
from pathlib import Path

import gymnasium as gym
import pytest

import records
from ctrl_agents import PhiBEQ, collect
from ctrl_envs import GlucoseEnv

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")


def online():
    for name, options in (("CartPole-v1", {}), ("Pendulum-v1", {"actor": True}), ("MountainCar-v0", {})):
        PhiBEQ(gym.make(name), seed=0, hidden_sizes=[4], learning_starts=220, **options).learn(230)


def from_a_log():
    env = GlucoseEnv(duration=200)
    PhiBEQ(env, memory=True, seed=0, hidden_sizes=[4], force=True).fit(collect(env, 400, env.behaviour, seed=0), 20)


@pytest.mark.parametrize(("script", "run"), [("gymnasium", online), ("running", from_a_log)])
def test_a_fingerprint_covers_the_code_that_its_kind_of_run_calls(script, run):
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    try:
        run()
    finally:
        sys.setprofile(None)
    own = {path for path in map(Path, called) if path.is_relative_to(records.ROOT / "ctrl_agents")}
    assert len(own) > 20 and {path.stem for path in own - set(records.sources(script))} <= records.ASIDE


def test_words_are_no_change_of_code():
    assert records.logic('"""Why."""\nx = (1)  # how\n') == records.logic("x = 1") != records.logic("x = 2")
