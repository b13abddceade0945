"""The problem's objects check what they are given, and cannot be changed afterwards."""

import dataclasses
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from problem_files import assert_same_problem, refusal

import pyomo_drsls as drsls
from pyomo_drsls import (
    BoxLimits,
    Channels,
    CostLimit,
    InitialState,
    LinearCost,
    MaxAffineCost,
    NormCost,
    PastWindow,
    Plant,
    PolytopeLimits,
    RateCost,
    RateLimits,
    StackedPlant,
    Uncertainty,
)

COST = NormCost(output_weights=1)
CAUSAL = np.tri(3)


def problem(**changes):
    horizon = changes.get("horizon", 2)
    arguments = {
        "horizon": horizon,
        "plant": Plant(0.9, 1, 1, 0.5),
        "initial": InitialState(1),
        "samples": np.zeros((2, min(int(horizon), 1000) + 1)),
        "uncertainty": Uncertainty(),
        "cost": COST,
    }
    return drsls.Problem(**(arguments | changes))


def view(*shape):
    """An array of ones that takes no memory."""
    return np.broadcast_to(1.0, shape)


FAULTS = {
    "A: expected a square matrix": lambda: Plant([[1, 2]], 1, 1, 1),
    "A: expected a finite number, got nan at index [0, 0]": lambda: Plant([[np.nan]], 1, 1, 1),
    "A: expected real numbers, got 1j": lambda: Plant(1j, 1, 1, 1),
    "B: expected real numbers, got None": lambda: Plant(1, None, 1, 1),
    "C: expected a matrix with 2 column(s)": lambda: Plant(np.eye(2), [1, 0], [1, 0, 0], [1, 0]),
    "L: expected a matrix with 2 row(s) and 1": lambda: Plant(np.eye(2), [1, 0], [1, 0], [[1, 0]]),
    "D: expected a matrix with 1 row(s) and 2 column(s)": lambda: Plant(1, [1, 2], 1, 1, D=3),
    "input_lags: expected 2 matrices": lambda: Plant.from_predictor(view(2, 1, 1), view(3, 1, 1)),
    "G: expected a block lower triangular": lambda: StackedPlant(CAUSAL.T, CAUSAL, [0] * 3, 2),
    "G: expected rows and columns in multiples": lambda: StackedPlant(CAUSAL, CAUSAL, [0] * 3, 1),
    "y0: expected 3 values": lambda: StackedPlant(CAUSAL, CAUSAL, 0, 2),
    "outputs: expected 2 rows, as in inputs": lambda: PastWindow([1, 2], [1, 2, 3]),
    "kappa: expected a number of at least 0": lambda: Uncertainty(kappa=-1),
    "gamma1: expected one number": lambda: Uncertainty([1, 2]),
    "gamma2: expected real numbers, got True": lambda: Uncertainty(gamma2=True),
    "inputs: expected distinct names, got 'a' twice": lambda: Channels("a", "a"),
    "outputs: expected a list of printable names": lambda: Channels(["red\x1b[31m"]),
    "output_scale: expected positive numbers": lambda: Channels(output_scale=-1),
    "output_weights: expected at least one of": lambda: NormCost(output_reference=1),
    "per_step: expected true or false": lambda: RateCost(weights=1, per_step="no"),
    "steps: expected a list of step numbers": lambda: MaxAffineCost(outputs=1, steps=[0.5]),
    "cost: expected Cost, got int": lambda: COST + 1,
    "bounds: expected numbers or inf, got -inf": lambda: PolytopeLimits(inputs=1, bounds=-np.inf),
    "bound: expected a finite number": lambda: CostLimit(cost=COST, bound=np.inf),
    "horizon: expected a whole number, got 2.0": lambda: problem(horizon=2.0),
    "plant: expected Plant or StackedPlant, got tuple": lambda: problem(plant=(1, 1, 1, 1)),
    "initial: expected InitialState or PastWindow": lambda: problem(initial=[1]),
    "initial.past: expected 1 input and 1 output": lambda: problem(initial=PastWindow([[1, 2]], 1)),
    "initial: expected none": lambda: problem(plant=StackedPlant(CAUSAL, CAUSAL, [0] * 3, 2)),
    "samples: expected one sample a row": lambda: problem(samples=np.zeros((0, 3))),
    "the samples look transposed": lambda: problem(samples=np.zeros((3, 10))),
    "samples: expected numbers, got masked": lambda: problem(samples=np.ma.masked_equal(CAUSAL, 0)),
    "limits[1]: expected Limits, got dict": lambda: problem(limits=[BoxLimits(), {"input_max": 1}]),
    "limits[0].input_max: expected one number": lambda: problem(limits=BoxLimits(input_max=[1, 2])),
    "limits[0].inputs: expected a nonzero coefficient": lambda: problem(
        limits=PolytopeLimits(inputs=0, bounds=1)
    ),
    "cvar_tail: expected a fraction above 0": lambda: problem(cvar_tail=0),
    "uncertainty: expected Uncertainty": lambda: problem().replace(uncertainty=0.1),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_argument_is_named_with_what_was_expected(message):
    assert message in refusal(FAULTS[message])


TOO_LARGE = {
    "500 steps ahead": lambda: problem(horizon=10**9),
    "100 inputs": lambda: Plant(1, np.ones(101), 1, 1),
    "100 outputs": lambda: Plant(1, 1, np.ones(101), np.ones(101)),
    "2,000 states, got 2,001": lambda: Plant.from_predictor(view(2001, 1, 1), view(2001, 1, 1)),
    "2,000 states, got 50,000": lambda: Plant(view(50_000, 50_000), 1, 1, 1),
    "4,000 values in a trajectory": lambda: problem(horizon=400, plant=Plant(1, [1] * 9, 1, 1)),
    "1,000,000 samples": lambda: problem(samples=view(10**10, 3)),
    "100,000,000 sampled values": lambda: problem(horizon=500, samples=view(200_000, 501)),
    "100,000,000 values": lambda: problem(samples=view(3, 10**10)),
    "100,000 rows, got": lambda: PastWindow(view(100_001), view(100_001)),
    "rows over all steps, got 5,010,000": lambda: problem(
        horizon=500, cost=NormCost(output_weights=view(10_000, 1))
    ),
    "rows over all steps, got 1,010,000": lambda: problem(
        horizon=100, limits=PolytopeLimits(inputs=view(10_000, 1), bounds=1)
    ),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_too_large_a_problem_is_refused_before_it_is_allocated(limit):
    tracemalloc.start()
    try:
        got = refusal(TOO_LARGE[limit])
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert "expected at most" in got
    assert limit in got


def arrays_in(item):
    if isinstance(item, np.ndarray):
        yield item
    elif isinstance(item, tuple):
        for part in item:
            yield from arrays_in(part)
    elif dataclasses.is_dataclass(item):
        for field in dataclasses.fields(item):
            with pytest.raises(dataclasses.FrozenInstanceError):
                setattr(item, field.name, None)
            if not field.name.startswith("_"):
                yield from arrays_in(getattr(item, field.name))


@pytest.mark.parametrize("start", [InitialState, lambda x: PastWindow(x, x)])
def test_a_problem_shares_no_array_with_its_caller_and_cannot_be_changed(start):
    square, samples = np.full((2, 2), 0.25, order="F"), np.ones((4, 3, 2), order="F")
    made = problem(
        plant=Plant(square, square, square, square),
        initial=start(square[:1]),
        samples=samples,
        previous_input=square[0],
        channels=Channels(output_offset=square[0]),
        cost=NormCost(output_weights=square)
        + RateCost(weights=square)
        + LinearCost(input_weights=square[0])
        + MaxAffineCost(outputs=square),
        limits=[
            BoxLimits(input_max=square[0]),
            RateLimits(input_rate_max=square[0]),
            PolytopeLimits(inputs=square, bounds=square[0]),
        ],
    )
    arrays = list(arrays_in(made))
    assert len(arrays) > 20
    assert not any(array.flags.writeable for array in arrays)
    assert not any(np.shares_memory(x, given) for x in arrays for given in (square, samples))
    assert square.flags.writeable
    assert_same_problem(pickle.loads(pickle.dumps(made)), made)


def test_replace_gives_a_new_problem_and_leaves_the_old():
    old = problem()
    new = old.replace(initial=InitialState(2))
    np.testing.assert_allclose(old.stacked.y0, [1, 0.9, 0.81])
    np.testing.assert_allclose(new.stacked.y0, [2, 1.8, 1.62])


def test_the_stacked_plant_continues_a_simulation_from_its_past_window():
    random = np.random.default_rng(0)
    A, B, C, L, D = (random.normal(0, 0.4, x) for x in [(3, 3), (3, 1), (2, 3), (3, 2), (2, 1)])
    u, e = random.normal(size=(11, 1)), random.normal(size=(11, 2))
    state, y = np.zeros(3), []
    for applied, innovation in zip(u, e, strict=True):
        y.append(C @ state + D @ applied + innovation)
        state = A @ state + B @ applied + L @ innovation
    y = np.array(y)
    made = problem(
        horizon=4,
        plant=Plant(A, B, C, L, D),
        channels=Channels(output_offset=[20, -5], input_offset=3),
        initial=PastWindow(u[:6] + 3, y[:6] + np.array([20, -5])),
        samples=e[None, 6:],
    )
    stacked = made.stacked
    predicted = stacked.G @ u[6:].ravel() + stacked.y0 + stacked.Theta @ made.samples[0]
    np.testing.assert_allclose(predicted, y[6:].ravel())
    assert (made.channels.outputs, made.channels.inputs) == (("y1", "y2"), ("u1",))


@pytest.mark.parametrize(("pole", "horizon", "cause"), [(10, 400, "overflows"), (2, 60, "outruns")])
def test_a_response_beyond_double_precision_is_refused_with_that_cause(pole, horizon, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        got = refusal(problem, horizon=horizon, plant=Plant(pole, 1, 1, pole))
    assert f"unstable plant (spectral radius {pole}) {cause} double precision" in got


def test_an_unstable_plant_within_double_precision_is_taken():
    assert problem(horizon=30, plant=Plant(2, 1, 1, 2)).stacked.G[-1, 0] == 2**29


def test_an_unstable_predictor_gets_a_warning_only_with_a_past_window():
    plant, past = Plant(0.9, 1, 1, -0.5), PastWindow([1] * 5, [1] * 5)
    with pytest.warns(drsls.DRSLSWarning, match=r"A − LC is unstable \(spectral radius 1.4\)"):
        problem(plant=plant, initial=past)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem(plant=plant)
        problem(plant=Plant(1.1, 1, 1, 0.8), initial=past)
    long_past = PastWindow(view(1000), view(1000))
    assert "the state overflows" in refusal(problem, plant=plant, initial=long_past)
