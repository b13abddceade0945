"""The quadratic cost, against its formula written out step by step."""

import numpy as np
import pytest

import pyomo_drsls as d
from pyomo_drsls._problem.channels import Layout, complete_channels

RANDOM = np.random.default_rng(0)
STEPS = 4
Y, U = RANDOM.normal(size=(STEPS, 2)), RANDOM.normal(size=(STEPS, 3))


def value(cost, previous=None):
    layout = Layout(STEPS, complete_channels(d.Channels(), 2, 3), previous)
    return cost._function(layout)(np.r_[Y.ravel(), U.ravel()][:, None])[0]


def gram(rank, size):
    factor = RANDOM.normal(size=(rank, size))
    return factor.T @ factor


@pytest.mark.parametrize("previous", [None, np.array([1.0, -2.0, 0.5])])
def test_every_term_counts_once(previous):
    Q, R, P, W = gram(2, 2), gram(1, 3), np.diag([0.0, 7.0]), gram(3, 3)
    r, v = RANDOM.normal(size=(STEPS, 2)), RANDOM.normal(size=3)
    cost = d.QuadraticCost(
        output_weights=Q,
        input_weights=R,
        output_reference=r,
        input_reference=v,
        terminal_weights=[0, 7],
        input_rate_weights=W,
    )
    changes = np.diff(U if previous is None else np.vstack([previous, U]), axis=0)
    expected = sum(e @ Q @ e for e in (Y - r)[:-1]) + (Y - r)[-1] @ P @ (Y - r)[-1]
    expected += sum(e @ R @ e for e in U - v) + sum(e @ W @ e for e in changes)
    assert value(cost, previous) == pytest.approx(expected, rel=1e-12)
    assert value(3 * cost, previous) == pytest.approx(3 * expected, rel=1e-12)


def test_weights_in_very_different_units_lose_nothing():
    Q = np.array([[1e12, 0.5], [0.5, 1e-12]])
    cost = d.QuadraticCost(output_weights=Q, output_reference=Y - [0, 1])
    assert value(cost) == pytest.approx(STEPS * 1e-12, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (-1, "not negative"),
        ([[1, 2], [2, 1]], "eigenvalue of -1"),
        ([[0, 1e-9], [1e-9, 1]], "semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0, 0], [0, 1, 0]], "2 × 2 matrix"),
        (np.eye(3), "2 × 2 matrix"),
        ([1, 2, 3], "one per channel"),
    ],
)
def test_wrong_weights_are_named(weights, words):
    with pytest.raises(d.InputError, match=f"output_weights: .*{words}"):
        value(d.QuadraticCost(output_weights=weights))
