"""Gurobi, SCIP and Ipopt on a whole program, each in a process of its own."""

from .dispatch import solve_program
from .messages import Answer

__all__ = ["Answer", "solve_program"]
