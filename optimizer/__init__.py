"""Beamformers and RIS configurations for over-the-air aggregation with recoverable updates.

`solve` minimises the aggregate's MSE while every device stays decodable by SIC. The package
stands alone: it knows nothing of radios or learning, and loads numba and cvxpy only to solve.
"""

from .files import load_problem, save_problem
from .problem import Design, Infeasible, Problem, ProblemError
from .scoring import channels, combiner, mse, sinr
from .solver import solve

__all__ = [
    "Design",
    "Infeasible",
    "Problem",
    "ProblemError",
    "channels",
    "combiner",
    "load_problem",
    "mse",
    "save_problem",
    "sinr",
    "solve",
]
