"""A small problem file whose tables a test can replace, and what two equal problems share."""

import numpy as np
import pytest

import pyomo_drsls as drsls

TABLES = {
    "top": "horizon = 2",
    "plant": "A = [[0.9, 0.1], [0, 0.8]]\nB = [[0], [1]]\nC = [[1, 0]]\nL = [[0.5], [0.1]]",
    "initial": "state = [1, 0]",
    "samples": "values = [[0.1, 0, -0.1], [0, 0.2, 0.1]]",
    "uncertainty": "gamma1 = 0.01\ngamma2 = 0.02\ngamma3 = 0.03\nkappa = 0.04",
    "cost": "output_weights = [1]",
}


def write_problem(folder, **changes):
    """Each keyword is the text of a table, or None to leave it out."""
    tables = {name: text for name, text in (TABLES | changes).items() if text is not None}
    parts = [tables.pop("top", ""), *(f"[{name}]\n{text}" for name, text in tables.items())]
    path = folder / "problem.toml"
    path.write_text("\n".join(parts), encoding="utf-8")
    return path


def refusal(action, *arguments, **options):
    with pytest.raises(drsls.InputError) as caught:
        action(*arguments, **options)
    return str(caught.value)


def assert_same_problem(got, expected):
    for key in ("horizon", "uncertainty", "grouping", "cvar_tail"):
        assert getattr(got, key) == getattr(expected, key)
    for key, value in vars(expected.channels).items():
        np.testing.assert_array_equal(getattr(got.channels, key), value)
    for key in ("G", "Theta", "y0"):
        np.testing.assert_array_equal(getattr(got.stacked, key), getattr(expected.stacked, key))
    for key in ("samples", "forecast", "forecast_errors"):
        np.testing.assert_array_equal(getattr(got, key), getattr(expected, key))
    np.testing.assert_equal(*(x.calibration and vars(x.calibration) for x in (got, expected)))
    trajectories = np.random.default_rng(0).normal(0, 30, (got._scaled.layout.size, 20))
    np.testing.assert_allclose(got._scaled.cost(trajectories), expected._scaled.cost(trajectories))
    # A file lists limits by kind, so their order may differ.
    ours, theirs = (
        sorted((group.name, *group.function(trajectories).round(8)) for group in x._scaled.groups)
        for x in (got, expected)
    )
    assert ours == theirs
