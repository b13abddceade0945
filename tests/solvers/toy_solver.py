"""A whole new solver: SciPy's LP solver, which takes the linear programs of fixed mode."""

from scipy import optimize

from pyomo_drsls._solvers.external.process import Answer


def solve(task, caller):
    program = task.program
    found = optimize.milp(
        program.cost,
        bounds=(program.lower, program.upper),
        constraints=(program.linear, program.row_lower, program.row_upper),
    )
    if len(program.pairs) or not found.success:
        return Answer("failed", message="the toy takes feasible linear programs only")
    return Answer("optimal", found.x, found.fun + program.offset)
