"""The paper's iterations and theory exactly as stated: no scaling, no preconditioner, any basis."""

from ctrl_agents.paper.galerkin import BellmanProblem, GalerkinProblem, from_data, lqr_basis
from ctrl_agents.paper.quadrature import known_dynamics, known_transitions
from ctrl_agents.paper.theory import Theory, theory

__all__ = [
    "BellmanProblem",
    "GalerkinProblem",
    "Theory",
    "from_data",
    "known_dynamics",
    "known_transitions",
    "lqr_basis",
    "theory",
]
