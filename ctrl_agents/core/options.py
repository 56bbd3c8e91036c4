"""The agents' options: their types, their checks, and the defaults that depend on other options."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ctrl_envs.actions import ActionSpace
from ctrl_envs.checks import count, positive

MAX_ROWS = 50_000_000
MAX_WIDTH = 8192

CHOICES: dict[str, tuple[Any, ...]] = {
    "form": ("linear", "q_network", "actor", "tracking", "cautious"),
    "head": ("mlp", "linear", "auto"),
    "max_handling": ("exact", "softmax", "finite_difference"),
    "difference": ("flow", "coordinate"),
    "diffusion": ("centered", "raw", "none"),
    "order": (1, 2),
    "solver": ("sgd", "policy_iteration"),
    "basis": ("polynomial", "rbf", "custom"),
    "double_q": (False, True),
    "twin_q": (False, True),
    "actor": (False, True),
    "tracking": (False, True),
    "force": (False, True),
}
NON_NEGATIVE = ("exploration", "conservative", "behavior_cloning", "cost_limit")
COUNTS = ("batch_size", "degree", "features", "buffer_size", "learning_starts")
PHIBE_ONLY = ("diffusion", "order", "difference", "fd_step", "tau", "tracking", "speed")
MLP_ONLY = ("hidden_sizes", "target_rate", "double_q", "twin_q", "conservative", "actor", "behavior_cloning")
LIMITS = ("cost_limit", "obs_low", "obs_high", "action_rate")
LINEAR_ONLY = ("basis", "degree", "features")
QUADRATIC_ONLY = ("max_handling", "difference", "fd_step", "diffusion", "order", "double_q", "twin_q", "conservative")
NO_CHANGE = {"order": 1, "diffusion": "centered", "double_q": False, "conservative": 0}  # naming these asks for nothing
OF_FORM: dict[str, dict[str, Any]] = {
    "linear": {"head": "linear"},
    "q_network": {"head": "mlp", "actor": False},
    "actor": {"head": "mlp", "actor": True},
    "tracking": {"tracking": True},
    "cautious": {"head": "mlp"},
}
# These can change while an agent learns. The others shape what it has learned so far.
ADJUSTABLE = ("learning_rate", "exploration", "target_rate", "update_interval", "batch_size")
MAX_SPEED = 10


@dataclass
class Options:
    """Every option is None until it is given or chosen. docs/api.md describes them."""

    beta: float | None = None
    head: str | None = None
    max_handling: str | None = None
    difference: str | None = None
    diffusion: str | None = None
    order: int | None = None
    solver: str | None = None
    temperature: float | None = None
    fd_step: float | None = None
    tau: float | None = None
    basis: str | None = None
    degree: int | None = None
    features: int | None = None
    hidden_sizes: list[int] | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    target_rate: float | None = None
    double_q: bool | None = None
    twin_q: bool | None = None
    conservative: float | None = None
    actor: bool | None = None
    behavior_cloning: float | None = None
    buffer_size: int | None = None
    learning_starts: int | None = None
    update_interval: float | None = None
    exploration: float | None = None
    gamma: float | None = None
    memory: Any = None  # a bool, a time, or "auto"
    tracking: bool | None = None
    speed: float | None = None
    force: bool | None = None
    form: str | None = None
    cost_limit: float | None = None
    obs_low: Any = None  # these three are one number, or a list
    obs_high: Any = None
    action_rate: Any = None

    @property
    def takes_derivatives(self) -> bool:
        """Whether PhiBE's target differentiates V, rather than stepping along the flow."""
        return bool(self.diffusion) and self.difference != "flow"

    @property
    def fits_by_policy_iteration(self) -> bool:
        return self.head == "linear" and self.solver != "sgd"


NAMES = tuple(field.name for field in fields(Options))


def as_given(options: dict[str, Any], discount_rate: float | None, own_network: Any) -> tuple[dict[str, Any], Any]:
    """The options that were set, as plain values, and the user's own basis if there is one."""
    basis = options["basis"] if callable(options.get("basis")) else None
    if options.get("basis") == "custom":
        raise ValueError("this agent has a basis of your own: pass that function as basis=")
    given = {
        name: checked(name, value) for name, value in {**options, **({"basis": "custom"} if basis else {})}.items()
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in OF_FORM.get(given.get("form", ""), {}).items():
        if given.get(name, value) not in (value, "auto"):
            raise ValueError(f"form={given['form']!r} cannot go with {name}={given[name]!r}")
        given[name] = value
    if own_network is not None:
        if not callable(own_network) or hasattr(own_network, "state_dict") and not isinstance(own_network, type):
            raise ValueError("network must be a callable (inputs, outputs) -> torch.nn.Module, not a module itself")
        if given.get("head") == "linear" or {"hidden_sizes", "basis", "tracking"} & {k for k in given if given[k]}:
            raise ValueError("network takes the place of hidden_sizes, and cannot go with a linear head")
    return given if "gamma" in given or not discount_rate else {"beta": discount_rate, **given}, basis


def shaping_q(given: Mapping[str, Any]) -> list[str]:
    """The options among these that only a Q with a max in closed form has a use for."""
    return [name for name in QUADRATIC_ONLY if given.get(name) not in (None, NO_CHANGE.get(name))]


def resolve(given: dict[str, Any], action_space: ActionSpace, dt: float, *, phibe: bool) -> Options:
    """Check the given options, and fill in those defaults that do not depend on the data.

    `head="auto"` comes out as the head that the other options need, or else as a network until there is data.
    """
    options = Options(**{name: checked(name, value) for name, value in given.items()})
    if options.gamma:
        _refuse(options, ["beta"], "no gamma, which states the same thing")
        options = replace(options, beta=-math.log(options.gamma) / dt, gamma=None)
    if not phibe:
        _refuse(options, PHIBE_ONLY, "PhiBEQ; the discrete-time target has no use for it")
        if options.max_handling == "finite_difference":
            raise ValueError("max_handling='finite_difference' goes with PhiBEQ only")
    if options.tracking:
        options = _with_tracking(options, action_space)
    elif options.memory != "auto":
        _refuse(options, ["speed"], "tracking=True or memory='auto'")
    options = _with_head(options, isinstance(action_space, Box))
    options = _with_target(options) if phibe else _filled(options, max_handling="exact")
    if options.max_handling != "softmax":
        _refuse(options, ["temperature"], "max_handling='softmax'")
    if options.actor and options.max_handling == "softmax":
        raise ValueError("actor=True cannot go with max_handling='softmax': the actor takes the max's place")
    options = _filled(options, buffer_size=1_000_000)
    options = options if options.tracking else _filled(options, batch_size=256, exploration=0.05)
    if (options.learning_starts or 0) > (options.buffer_size or 0):
        raise ValueError("learning_starts cannot exceed buffer_size")
    return options


def checked(name: str, value: Any) -> Any:
    """The value of one option in its proper type, if it is valid."""
    names = list(NAMES)
    if name not in names:
        close = difflib.get_close_matches(name, names, 1)
        raise TypeError(f"unknown option {name!r}; " + (f"did you mean {close[0]!r}?" if close else f"use {names}"))
    if value is None:
        return None
    if name in CHOICES:
        if value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {CHOICES[name]}, got {value!r}")
        return CHOICES[name][CHOICES[name].index(value)]
    if name == "memory":
        if isinstance(value, str) and value != "auto":
            raise ValueError(f"memory must be True, False, a time or 'auto', got {value!r}")
        return value if isinstance(value, bool | str) else positive(name, value)
    if name in LIMITS[1:]:
        return _limit(name, value)
    if name == "gamma" and not 0 < positive(name, value) < 1:
        raise ValueError(f"gamma must lie between 0 and 1, or values have no bound; got {value!r}")
    if name == "hidden_sizes":
        if not isinstance(value, Sequence) or not value:
            raise ValueError(f"hidden_sizes must be a list of layer widths, such as [64, 64], got {value!r}")
        return [_at_most(name, count(name, width), MAX_WIDTH) for width in value]
    if name in COUNTS:
        return _at_most(name, count(name, value), 65_536 if name == "batch_size" else MAX_ROWS)
    number = positive(name, value, or_zero=name in NON_NEGATIVE)
    limits = {"target_rate": 1, "exploration": 1, "speed": MAX_SPEED}
    return _at_most(name, number, limits[name]) if name in limits else number


def _limit(name: str, value: Any) -> list[float]:
    """An entry that is infinite, or None, sets no limit."""
    absent = -math.inf if name == "obs_low" else math.inf
    try:
        numbers = [absent if each is None else float(each) for each in np.array(value, object).ravel()]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a list of numbers, got {value!r}") from None
    if any(math.isnan(each) or each == -absent or (name == "action_rate" and each <= 0) for each in numbers):
        raise ValueError(f"{name} cannot be kept as {value!r}: where there is no limit, give {absent}")
    return numbers


def _at_most(name: str, value: float, limit: int) -> Any:
    if value > limit:
        raise ValueError(f"{name} can be at most {limit:,}, got {value:,}")
    return value


def _with_tracking(options: Options, action_space: ActionSpace) -> Options:
    if not isinstance(action_space, Box):
        raise ValueError("tracking=True needs Box actions: an on/off input cannot settle at a set point")
    if options.head == "mlp" or options.memory is False:
        raise ValueError("tracking=True is a linear controller with a memory: leave out head='mlp' and memory=False")
    unused = [name for name in (*QUADRATIC_ONLY, *MLP_ONLY, *LINEAR_ONLY, "tau") if name != "basis"]
    _refuse(options, unused, "tracking=False")
    if options.basis not in (None, "polynomial") or options.solver == "sgd":
        raise ValueError("tracking=True goes with the default basis and solver")
    return replace(options, head="linear")


def _with_head(options: Options, continuous: bool) -> Options:
    wants_linear = options.solver == "policy_iteration" or options.basis is not None
    if options.head == "auto":
        options = replace(options, head=None)
        wants_linear = wants_linear or options.degree is not None or options.order == 2
    options = _filled(options, head="linear" if wants_linear else "mlp")
    if options.head == "linear":
        _refuse(options, MLP_ONLY, "head='mlp'")
        options = _filled(options, basis="polynomial")
        if options.basis != "rbf":
            _refuse(options, ["features"], "basis='rbf'")
        if options.basis != "polynomial":
            _refuse(options, ["degree"], "basis='polynomial'")
        elif continuous and options.degree == 1:
            raise ValueError("degree must be at least 2 with Box actions, or Q has no maximum in the action")
        return options
    _refuse(options, LINEAR_ONLY, "head='linear'")
    if options.solver == "policy_iteration":
        raise ValueError("solver='policy_iteration' goes with head='linear', not head='mlp'")
    options = _filled(options, actor=bool(options.behavior_cloning), hidden_sizes=[64, 64], solver="sgd")
    if options.double_q:
        _refuse(options, ["twin_q"], "double_q=False")
    if not options.actor:
        _refuse(options, ["behavior_cloning"], "actor=True")
    elif not continuous:
        raise ValueError("actor=True and behavior_cloning need Box actions; with Discrete ones use conservative")
    else:
        _refuse(options, ["double_q", "conservative"], "actor=False; an actor has twin critics and behavior_cloning")
    return options


def _with_target(options: Options) -> Options:
    flexible = options.head == "mlp" or options.basis == "rbf"  # exact derivatives of these are unstable
    by_differences = flexible or options.difference or options.fd_step
    options = _filled(
        options, diffusion="centered", order=1, max_handling="finite_difference" if by_differences else "exact"
    )
    if options.max_handling != "finite_difference":
        _refuse(options, ["difference", "fd_step"], "max_handling='finite_difference'")
        return options
    options = _filled(options, difference="flow" if flexible and not options.fd_step else "coordinate")
    if options.difference == "flow":
        _refuse(options, ["fd_step"], "difference='coordinate'; the step along the flow is tau")
        if options.order == 2:
            raise ValueError(
                "order=2 cannot go with the finite difference along the flow: use the polynomial basis, or "
                "max_handling='exact'"
            )
    return options


def _filled(options: Options, **defaults: Any) -> Options:
    return replace(options, **{name: value for name, value in defaults.items() if getattr(options, name) is None})


def _refuse(options: Options, names: Sequence[str], needs: str) -> None:
    for name in names:
        if getattr(options, name):
            raise ValueError(f"{name}={getattr(options, name)!r} goes only with {needs}")
