"""The public names, for type checkers and editors. ``__init__.py`` loads them on first use."""

# ruff: noqa: F401
from ._control.python_control import plant_from_control, to_control
from ._control.receding import RecedingHorizonController
from ._control.running.loop import run_closed_loop
from ._control.running.record import ClosedLoop
from ._control.step import ControlStep
from ._control.watch import Watch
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
from ._files.policy_file import load_policy, save_policy
from ._files.problem_file import load_problem
from ._files.problem_writer import save_problem
from ._formulation.export import export_model
from ._formulation.model import build_model
from ._identification.backtest import Backtest, backtest
from ._identification.identification import Identification
from ._identification.identify import identify
from ._identification.log_file import read_log
from ._identification.logs import Log
from ._problem.calibration import Calibration
from ._problem.channels import Channels
from ._problem.costs import Cost, LinearCost, MaxAffineCost, NormCost, RateCost
from ._problem.feedback import Feedback
from ._problem.limits import BoxLimits, CostLimit, PolytopeLimits, RateLimits
from ._problem.plant import InitialState, PastWindow, Plant, StackedPlant
from ._problem.problem import Problem
from ._problem.quadratic import QuadraticCost
from ._problem.uncertainty import Uncertainty
from ._studies.baselines import solve_nominal, solve_sample_average
from ._studies.cross_validation import CrossValidation, cross_validate_kappa
from ._studies.reproduce import Reproduction, reproduce
from ._studies.sweep import Sweep, sweep
from ._theory.guarantee import Guarantee, LimitValue, evaluate_policy
from ._theory.mismatch import (
    DistributionShift,
    distribution_shift,
    true_responses,
    wasserstein_distance,
)
from ._theory.past_window import past_window_length
from ._theory.perturbation import perturbed_plants
from ._theory.plant_sets import calibration_from_plants, calibration_from_ranges, plants_in_ranges
from ._theory.policy import Policy, PolicyRunner
from ._theory.radii import ModelRadii, bound_radii, estimate_radii
from ._theory.realisation import policy_from_responses
from ._theory.responses import Responses
from ._theory.simulation import Simulation, simulate
from ._theory.worst_case import Verification, verify
from ._tuning.compare import Comparison, compare
from ._tuning.diagnosis import Diagnosis, Shortfall
from ._tuning.fixed import solve_fixed
from ._tuning.joint import solve_joint
from ._tuning.result import GridPoint, Result
from ._tuning.solvers import SolverInfo, list_solvers
