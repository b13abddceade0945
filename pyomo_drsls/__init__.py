"""Distributionally robust system level synthesis in Pyomo.

The names in ``__all__`` are the public interface. They load on first use, so that a stored policy
runs with NumPy alone and ``drsls --help`` starts at once.

In their docstrings, T is the horizon, m the number of inputs and q the number of outputs. The
examples assume ``from pyomo_drsls import *`` and ``import numpy as np``.
"""

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

# Each name is kept for good, so add one only on purpose. _api.py repeats them for type checkers.
_PUBLIC = {
    "_control.python_control": ("plant_from_control", "to_control"),
    "_control.controller": ("RecedingHorizonController",),
    "_control.closed_loop.loop": ("run_closed_loop",),
    "_control.closed_loop.record": ("ClosedLoop",),
    "_control.step": ("ControlStep",),
    "_control.coverage_monitor": ("Watch",),
    "_errors": (
        "DRSLSError",
        "DRSLSWarning",
        "InputError",
        "MissingExtraError",
        "ModelError",
        "SolverError",
        "SolverLicenceError",
        "SolverMissingError",
    ),
    "_io.policy_file": ("load_policy", "save_policy"),
    "_io.problem_file": ("load_problem",),
    "_io.problem_writer": ("save_problem",),
    "_model.export": ("export_model",),
    "_model.model": ("build_model",),
    "_analysis.backtest": ("Backtest", "backtest"),
    "_identification.identification": ("Identification",),
    "_identification.identify": ("identify",),
    "_logs.log_file": ("read_log",),
    "_logs.log": ("Log",),
    "_problem.channels": ("Channels",),
    "_problem.costs": (
        "Cost",
        "LinearCost",
        "MaxAffineCost",
        "NormCost",
        "QuadraticCost",
        "RateCost",
    ),
    "_problem.feedback": ("Feedback",),
    "_problem.limits": ("BoxLimits", "CostLimit", "PolytopeLimits", "RateLimits"),
    "_problem.plant": ("InitialState", "PastWindow", "Plant", "StackedPlant", "past_window_length"),
    "_problem.problem": ("Problem",),
    "_problem.uncertainty": ("Calibration", "Uncertainty"),
    "_analysis.studies.baselines": ("solve_nominal", "solve_sample_average"),
    "_analysis.studies.cross_validation": ("CrossValidation", "cross_validate_kappa"),
    "_analysis.studies.reproduce": ("Reproduction", "reproduce"),
    "_analysis.studies.sweep": ("Sweep", "sweep"),
    "_bounds.guarantee": ("Guarantee", "LimitValue", "evaluate_policy"),
    "_uncertainty.mismatch": (
        "DistributionShift",
        "distribution_shift",
        "true_responses",
        "wasserstein_distance",
    ),
    "_uncertainty.perturbation": ("perturbed_plants",),
    "_uncertainty.plant_sets": (
        "calibration_from_plants",
        "calibration_from_ranges",
        "plants_in_ranges",
    ),
    "_policy.policy": ("Policy", "PolicyRunner"),
    "_uncertainty.radii": ("ModelRadii", "bound_radii", "estimate_radii"),
    "_policy.responses": ("Responses", "policy_from_responses"),
    "_analysis.simulation": ("Simulation", "simulate"),
    "_analysis.worst_case.verify": ("Verification", "verify"),
    "_design.compare": ("Comparison", "compare"),
    "_design.diagnosis": ("Diagnosis", "Shortfall"),
    "_design.result": ("GridPoint", "Result"),
    "_design.solve": ("solve_fixed", "solve_joint"),
    "_design.solvers": ("SolverInfo", "list_solvers"),
}

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    _HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
