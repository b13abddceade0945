from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from references import reference

import pyomo_drsls as drsls


def relaxed(problem, shortfalls, share):
    """The problem with each named limit moved by ``share`` of its amount, as a user would do it."""
    (box,), steps = problem.limits, problem.horizon + 1
    bounds = {}
    for kind, names in (("output", problem.channels.outputs), ("input", problem.channels.inputs)):
        for side, sign in (("min", -1), ("max", 1)):
            given = getattr(box, f"{kind}_{side}")
            table = np.full((steps, len(names)), sign * np.inf if given is None else given)
            for x in shortfalls:
                if x.subject in names and x.upper == (sign > 0):
                    table[x.step, names.index(x.subject)] += sign * share * x.amount
            bounds[f"{kind}_{side}"] = table
    return problem.replace(limits=drsls.BoxLimits(**bounds))


def with_radii(name, **radii):
    problem = reference(name)
    return problem.replace(uncertainty=replace(problem.uncertainty, **radii))


def status(problem, bound="theorem"):
    return drsls.solve_joint(problem, bound=bound, gap=0.5).status


CASES = {
    "reference": lambda: reference("infeasible"),
    "margin": lambda: with_radii("needs-feedback", kappa=0.08),
    "cvar": lambda: with_radii("cvar", gamma3=0.2),
    "scaled channels": lambda: reference("infeasible").replace(
        channels=drsls.Channels(outputs=["level"], output_scale=5.0, input_scale=0.5)
    ),
}


@pytest.mark.parametrize(
    ("case", "bound"), [*((case, "theorem") for case in CASES), ("reference", "sharp")]
)
def test_the_named_amounts_are_enough_and_nine_tenths_are_not(case, bound):
    problem = CASES[case]()
    shortfalls = drsls.solve_joint(problem, bound=bound).diagnosis.shortfalls
    assert status(relaxed(problem, shortfalls, 1.0), bound) == "optimal"
    assert status(relaxed(problem, shortfalls, 0.9), bound) == "infeasible"


def test_a_limit_that_no_input_can_affect_fails_with_no_uncertainty():
    diagnosis = drsls.solve_joint(reference("infeasible")).diagnosis
    assert diagnosis.cause == "limits" and diagnosis.feasible_scale is None
    assert [x.name for x in diagnosis.shortfalls] == ["y1 ≥ -1 at step 0"]
    assert "y1 ≥ -1 at step 0" in str(diagnosis) and "no uncertainty" in str(diagnosis)


@pytest.mark.parametrize(("radius", "value"), [("kappa", 0.15), ("gamma3", 1.2)])
def test_a_margin_names_its_radius_and_the_largest_scale(radius, value):
    problem = with_radii("tiny", **{radius: 4 * value})
    diagnosis = drsls.solve_joint(problem).diagnosis
    assert (diagnosis.cause, diagnosis.costliest_radius) == ("margin", radius)
    for factor, wanted in ((1.0, "optimal"), (1.02, "infeasible")):
        radii = problem.uncertainty.scaled(factor * diagnosis.feasible_scale)
        assert status(problem.replace(uncertainty=radii)) == wanted
    assert diagnosis.sharp_feasible == (status(problem, "sharp") == "optimal")


def test_the_sharp_bound_is_offered_where_it_is_feasible():
    diagnosis = drsls.solve_joint(CASES["margin"]()).diagnosis
    assert diagnosis.sharp_feasible and "--bound sharp" in str(diagnosis)


def test_a_poor_choice_of_rho_is_blamed_on_the_tuning():
    problem = reference("needs-feedback")
    diagnosis = drsls.solve_fixed(problem, rho=0, sigma=1).diagnosis
    assert diagnosis.cause == "tuning"
    enough = relaxed(problem, diagnosis.shortfalls, 1.0)
    assert drsls.solve_fixed(enough, rho=0, sigma=1).status == "optimal"
    assert drsls.solve_fixed(problem, rho=[0, 0.5], sigma=[1, 9]).diagnosis.cause == "tuning"
    assert drsls.solve_fixed(problem, bound="sharp", delta=0).diagnosis.cause == "tuning"


def test_a_users_constraint_is_blamed_on_the_model():
    model = drsls.build_model(reference("tiny"))
    model.mine = pyo.Constraint(expr=model.response.bias_u[0] >= 50)
    assert drsls.solve_joint(model).diagnosis.cause == "model"


def shut_off(**changes):
    """An input that is held at zero, beside limits on a noisy output."""
    limits = drsls.BoxLimits(output_min=-5, output_max=5, input_min=0, input_max=0)
    return reference("tiny").replace(limits=limits, **changes)


CALIBRATION = drsls.Calibration(kappa=0.1)


@pytest.mark.parametrize(
    ("make", "bound", "cure"),
    [
        (
            lambda: with_radii("tiny", kappa=0.7).replace(calibration=CALIBRATION),
            None,
            {"bound": "calibrated"},
        ),
        (lambda: shut_off(calibration=CALIBRATION), "calibrated", {"grouping": "each"}),
        (lambda: shut_off(), "sharp", {"grouping": "each"}),
        (
            lambda: shut_off(calibration=CALIBRATION),
            None,
            {"bound": "calibrated", "grouping": "each"},
        ),
    ],
)
def test_a_default_that_is_to_blame_is_named_with_a_cure_that_works(make, bound, cure):
    problem = make()
    result = drsls.solve_joint(problem, bound=bound)
    assert result.status == "infeasible" and result.diagnosis.feasible_with == cure
    for key, value in cure.items():
        assert f'{key}="{value}"' in result.message and f'{key}="{value}"' in str(result.diagnosis)
    cured = problem.replace(grouping=cure.get("grouping", "step"))
    assert drsls.solve_joint(cured, bound=cure.get("bound", bound)).guarantee.holds


def test_no_cure_is_claimed_for_limits_that_are_out_of_reach():
    limits = drsls.BoxLimits(output_max=-9, input_min=0)
    problem = reference("tiny").replace(limits=limits, calibration=CALIBRATION)
    diagnosis = drsls.solve_joint(problem).diagnosis
    assert (diagnosis.cause, diagnosis.feasible_with) == ("limits", None)
