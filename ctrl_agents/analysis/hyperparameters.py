"""The settings that an agent chooses from its first data. Each form has its own rules for them."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from ctrl_agents.analysis.scaling import Scaling
from ctrl_agents.data.transitions import Transitions
from ctrl_agents.limits.prices import Prices
from ctrl_agents.limits.stated import Limits
from ctrl_agents.memory.filter_bank import FilterBank
from ctrl_agents.memory.observer import Observer
from ctrl_agents.memory.rate_limit import RateLimit
from ctrl_envs.checks import Array

HORIZON = 100  # the default 1/β, in strides
LONGEST_STRIDE = 0.05  # in horizons


@dataclass
class Hyperparameters:
    """All of these scale with the units of state, reward and time, so results do not depend on the units."""

    scaling: Scaling
    beta: float
    stride: float  # the system's own time scale, at least dt; it sets the pace of exploration
    tau: float  # the time over which one backup looks ahead
    temperature: float  # the softmax λ, in the units of `q_values`
    twin_q: bool
    update_interval: float
    warm_up: float  # the time of random play that online learning begins with
    time_scale: float  # that of the quickest state, with no limits applied
    form: str = "q_network"
    soft_actor: bool = False
    episodic: bool = False  # whether a Q-network has the rules for episodes that terminate
    sharpening: float = 0.0  # κ is lower by this share, which widens the gaps between actions
    hold: float = 0.0  # the time for which exploring play keeps a greedy choice, where that is several steps
    first_beta: float | None = None  # where `beta` may fall as a run goes; the units of value rest on this one
    critic_outputs: int = 1  # of the soft actor's: Q, then the change of each state, or a stored agent's spare one
    critic_widening: int = 1  # some stored soft actors have a critic that is twice as wide as `hidden_sizes`
    windows: bool = False  # whether a step of length τ is read from the trajectories
    exact_flow: bool = False  # whether an affine drift is freed of its error in Δt
    affine_model: bool = False  # whether an affine fit stands in for rows that are noisy or filtered
    activation: str = "silu"
    drift_width: int = 64  # of the network that fits the drift
    sensor_noise: Array | None = None  # where windows are long enough to average it out
    memory: FilterBank | RateLimit | None = None
    observer: Observer | None = None  # a tracking controller's memory
    value_beta: float | None = None  # such a controller hardly discounts, so its value on a log takes this rate
    first_action: Array | None = None  # where such a controller's rate limit counts from
    prices: Prices | None = None

    @property
    def filters(self) -> FilterBank | None:
        return self.memory.inner if isinstance(self.memory, RateLimit) else self.memory

    def priced(self, inputs: Transitions) -> Transitions:
        return self.prices.applied(inputs) if self.prices else inputs

    def remembered(self, data: Transitions) -> Transitions:
        return self.memory.augment(data) if self.memory else data

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        memory = (saved := state["memory"]) and (RateLimit.restored(saved) if "rate" in saved else FilterBank(**saved))
        if prices := state.get("prices"):
            state = {**state, "prices": Prices(**{**prices, "limits": Limits(**prices["limits"])})}
        observer = state["observer"] and Observer(**state["observer"])
        return cls(**{**state, "scaling": Scaling(**state["scaling"]), "memory": memory, "observer": observer})
