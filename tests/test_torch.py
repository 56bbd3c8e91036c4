"""The agent among torch's own habits: state dicts, devices, buffers, autocast, inference mode and private kernels."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from ctrl_agents import PhiBEQ, collect, load
from ctrl_agents.forms.actor.soft import SoftActorCritic
from ctrl_agents.heads import kernels
from ctrl_agents.heads.network import Adam
from ctrl_envs import LQREnv, OscillatorEnv

pytestmark = pytest.mark.filterwarnings("ignore::ctrl_agents.DataWarning")
SMALL = {"batch_size": 32, "learning_starts": 100}


def fitted(seed, discrete=False, **options):
    env = OscillatorEnv(discrete, sigma=0.1 + seed, dt=0.05 + 0.01 * seed)
    return PhiBEQ(env, seed=seed, **options).fit(collect(env, 600, trajectories=True, seed=seed), 20)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discrete": True},
        {"actor": True},
        {"basis": "rbf", "solver": "sgd"},
        {"memory": 0.1},
        {"form": "cautious", "force": True},
    ],
)
def test_a_policys_state_dict_and_device_cover_all_of_it(options):
    mine, other, obs = (
        fitted(0, **options).policy,
        fitted(1, **options).policy,
        torch.randn(9, 2, generator=torch.Generator()),
    )
    other.load_state_dict(mine.state_dict())
    torch.testing.assert_close(other(obs), mine(obs), rtol=0, atol=0)
    moved = mine.to("meta")(obs.to("meta"))
    assert all(each.is_meta for each in (moved if isinstance(moved, tuple) else [moved]))


def test_integer_observations_give_whole_actions():
    policy, obs = fitted(0).policy, torch.tensor([[1, 0], [0, 0]])
    torch.testing.assert_close(policy(obs), policy(obs.float()))


class Counting(torch.nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + self.training
        return super().forward(x) + 0.001 * self.calls


def test_a_reassigned_buffer_reaches_every_copy(tmp_path):
    agent = fitted(0, network=Counting)
    agent.save(tmp_path / "a")
    for each in (agent, load(tmp_path / "a", network=Counting)):
        assert [value for name, value in each.policy.state_dict().items() if name.endswith("calls")] == [20]


@pytest.mark.parametrize("options", [{}, {"actor": True}, {"head": "linear"}])
@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_the_callers_modes_change_nothing(options, mode, tmp_path):
    def run():
        PhiBEQ(LQREnv(), seed=0, **SMALL, **options).learn(110).save(tmp_path / "a", buffer=True)
        return load(tmp_path / "a", LQREnv())

    expected = run().learn(10).predict([[0.3]], deterministic=True)[0]
    with mode():
        agent = run()
    with mode():
        agent.predict([[0.3]])
    assert agent.learn(10).predict([[0.3]], deterministic=True)[0] == expected


def missing():
    raise AttributeError


@pytest.mark.parametrize("private", [missing, lambda: lambda *arguments: arguments[0] * 2])
@pytest.mark.parametrize("form", ["actor", "q_network"])
def test_private_kernels_that_go_or_change_are_replaced(private, form, monkeypatch, request):
    def values():
        agent = (
            fitted(0) if form == "q_network" else PhiBEQ(gym.make("Pendulum-v1"), seed=0, form=form, **SMALL).learn(115)
        )
        return agent.value(np.full((1, *agent.observation_space.shape), 0.5))

    # SOAP calls the same kernel, but its early axes hang on rounding, so two runs part by far more than the kernels do.
    monkeypatch.setattr(SoftActorCritic, "optimiser_class", Adam)
    expected = values()
    monkeypatch.setattr(kernels, "PRIVATE", dict.fromkeys(kernels.PRIVATE, private))
    kernels.kernels.cache_clear()
    request.addfinalizer(kernels.kernels.cache_clear)
    assert kernels.kernels(torch.device("cpu")) == kernels.PUBLIC
    assert values() == pytest.approx(expected, rel=1e-4)
