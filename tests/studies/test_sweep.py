"""The guaranteed cost as a radius changes."""

import json
from pathlib import Path

import numpy as np
import pytest

import pyomo_drsls as drsls
from pyomo_drsls._cli.main import main

REFERENCE = Path(__file__).parents[1] / "reference"


def uncontrolled(**changes):
    """y = 1 at both steps whatever the input, so the cost is 2 + γ₃ + κ."""
    problem = drsls.Problem(
        horizon=1,
        plant=drsls.Plant(1, 0, 1, 0),
        initial=drsls.InitialState(1.0),
        samples=[[0.0, 0.0]],
        uncertainty=drsls.Uncertainty(gamma3=0.1, kappa=0.05),
        cost=drsls.NormCost(output_weights=1.0, input_weights=0.1),
        limits=drsls.BoxLimits(output_max=1.5),
    )
    return problem.replace(**changes)


def test_costs_match_a_closed_form_until_the_limit_is_out_of_reach():
    result = drsls.sweep(uncontrolled(), "gamma3", [0.5, 0.0, 0.4])
    assert [(x.value, x.bound) for x in result.points] == [
        (value, bound) for value in (0.0, 0.4, 0.5) for bound in ("theorem", "sharp")
    ]
    for point in result.points[:4]:
        parts = {"sample_mean": 2, "gamma1": 0, "gamma2": 0, "gamma3": point.value, "kappa": 0.05}
        assert point.cost_parts == pytest.approx(parts, abs=1e-6)
        assert point.objective == pytest.approx(2.05 + point.value)
    assert [(x.status, x.objective) for x in result.points[4:]] == [("infeasible", None)] * 2
    lines = {line.get_label(): line for line in result.plot().axes[0].lines}
    np.testing.assert_allclose(lines["sharp"].get_ydata(), [2.05, 2.45, np.nan], atol=1e-6)
    assert list(lines["theorem: infeasible"].get_xdata()) == [0.5]


def test_the_command_passes_through_the_reference_optimum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", str(REFERENCE / "tiny" / "problem.toml"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = json.loads((REFERENCE / "tiny" / "expected.json").read_text())
    theorem, sharp = (
        {x["value"]: x["objective"] for x in printed["points"] if x["bound"] == bound}
        for bound in ("theorem", "sharp")
    )
    assert theorem[1] == pytest.approx(expected["joint"]["objective"], rel=2e-4)
    assert sharp[1] == pytest.approx(expected["sharp"]["objective"], rel=2e-4)
    assert sharp[0] == pytest.approx(theorem[0], rel=2e-4)
    assert all(sharp[value] < theorem[value] for value in theorem if value)
    assert np.all(np.diff([list(theorem.values()), list(sharp.values())]) > 0)
    assert Path(printed["plot"]).read_bytes().startswith(b"\x89PNG")


def test_a_sweep_with_no_feasible_point_exits_3(tmp_path, capsys):
    problem = str(REFERENCE / "infeasible" / "problem.toml")
    assert main(["sweep", problem, "--values", "1", "--plot", str(tmp_path / "cost.svg")]) == 3
    assert capsys.readouterr().out.count("infeasible  ") == 2


def test_a_radius_that_is_zero_gets_a_range_of_its_own():
    points = drsls.sweep(uncontrolled(), "gamma2").points
    assert (points[0].value, points[-1].value) == (0, 0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"radius": "rho"}, "radius: expected one of"),
        ({"values": [-1.0]}, "values: expected numbers of at least 0"),
        ({"values": []}, "values: expected a list of 1 to"),
        ({"values": [np.nan]}, "values: expected a finite number"),
        ({"gap": -1}, "gap: expected"),
        ({"time_limit": 0}, "time_limit: expected a positive"),
        ({"problem": uncontrolled(uncertainty=drsls.Uncertainty())}, "all four are zero"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    with pytest.raises(drsls.InputError, match=message):
        drsls.sweep(**({"problem": uncontrolled()} | given))
