"""The public names. Type checkers follow these imports; ``__init__.py`` makes each on first use.

Each name is kept for good, so add one only on purpose. Only imports may stand here.
"""

# ruff: noqa: F401
from ._analysis.backtest import Backtest, backtest
from ._analysis.simulation import Simulation, simulate
from ._analysis.studies.baselines import solve_nominal, solve_sample_average
from ._analysis.studies.cross_validation import CrossValidation, cross_validate_kappa
from ._analysis.studies.reproduce import Reproduction, reproduce
from ._analysis.studies.sweep import Sweep, sweep
from ._analysis.worst_case.verify import Verification, verify
from ._bounds.guarantee import Guarantee, LimitValue, evaluate_policy
from ._control.adaptive.margins import Violations
from ._control.c_export.export import export_controller
from ._control.closed_loop.loop import run_closed_loop
from ._control.closed_loop.record import ClosedLoop
from ._control.controller import RecedingHorizonController
from ._control.coverage_monitor import Watch
from ._control.python_control import plant_from_control, to_control
from ._control.step import ControlStep, Plan
from ._design.diagnosis import Diagnosis, Shortfall
from ._design.result import GridPoint, Result
from ._design.solve import Comparison, compare, solve_fixed, solve_joint
from ._design.solvers import SolverInfo, list_solvers
from ._errors import (
    DRSLSError,
    DRSLSWarning,
    InputError,
    MissingExtraError,
    ModelError,
    SolverError,
    SolverLicenceError,
    SolverMissingError,
)
from ._identification.identification import Identification
from ._identification.identify import identify
from ._io.policy_file import load_policy, save_policy
from ._io.problem_file import load_problem
from ._io.problem_writer import save_problem
from ._logs.log import Log
from ._logs.log_file import read_log
from ._model.export import export_model
from ._model.model import build_model
from ._policy.policy import Policy, PolicyRunner
from ._policy.responses import Responses, policy_from_responses
from ._problem.channels import Channels
from ._problem.costs import Cost, LinearCost, MaxAffineCost, NormCost, QuadraticCost, RateCost
from ._problem.feedback import Feedback
from ._problem.limits import BoxLimits, CostLimit, PolytopeLimits, RateLimits
from ._problem.plant import InitialState, PastWindow, Plant, StackedPlant, past_window_length
from ._problem.problem import Problem
from ._problem.uncertainty import Calibration, Uncertainty
from ._uncertainty.mismatch import (
    DistributionShift,
    distribution_shift,
    true_responses,
    wasserstein_distance,
)
from ._uncertainty.perturbation import perturbed_plants
from ._uncertainty.plant_sets import (
    calibration_from_plants,
    calibration_from_ranges,
    plants_in_ranges,
)
from ._uncertainty.radii import ModelRadii, bound_radii, estimate_radii
