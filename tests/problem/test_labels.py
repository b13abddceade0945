"""pandas labels are matched to the channels or refused, never ignored."""

import numpy as np
import pytest

import pyomo_drsls as drsls

pd = pytest.importorskip("pandas")

RANDOM = np.random.default_rng(0)
NAMES = drsls.Channels(["a", "b"], ["u", "w"], disturbances=["sun", "wind"])
TABLE = pd.DataFrame(
    RANDOM.normal(size=(3, 6)),
    columns=["wind", "b", "w", "sun", "a", "u"],
    index=["2024-01-01 00:00", "2024-01-01 01:00", "2024-01-01 02:00"],
)
PLANT = drsls.Plant(
    np.diag([0.8, 0.5]), [[1, 2], [0, 1]], np.eye(2), 0.1 * np.eye(2), E=[[1, 0], [3, 1]]
)


def problem(**changes):
    return drsls.Problem(
        **{
            "horizon": 2,
            "plant": PLANT,
            "initial": drsls.InitialState(0),
            "samples": np.zeros((2, 6)),
            "uncertainty": drsls.Uncertainty(),
            "cost": drsls.NormCost(output_weights=1),
            "channels": NAMES,
        }
        | changes
    )


def plain(*names):
    return TABLE[list(names)].to_numpy()


def test_a_past_window_and_a_forecast_follow_their_labels():
    labelled = problem(initial=drsls.PastWindow(TABLE[["w", "u"]], TABLE, TABLE), forecast=TABLE)
    window = drsls.PastWindow(plain("u", "w"), plain("a", "b"), plain("sun", "wind"))
    expected = problem(initial=window, forecast=plain("sun", "wind"))
    np.testing.assert_array_equal(labelled.stacked.y0, expected.stacked.y0)
    np.testing.assert_array_equal(labelled.replace().stacked.y0, expected.stacked.y0)
    assert problem(forecast={"wind": 2, "sun": 1}).forecast.tolist() == [1, 2]
    assert problem(previous_input=pd.Series({"w": 2, "u": 1})).previous_input.tolist() == [1, 2]


def test_costs_limits_and_offsets_follow_their_labels():
    on_y, on_u = pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"w": 4.0, "u": 3.0})
    weights = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], on_y.index, on_y.index)
    found = problem(
        cost=drsls.QuadraticCost(output_weights=weights, output_reference=on_y)
        + drsls.RateCost(weights=on_u),
        limits=[
            drsls.BoxLimits(output_max=on_y),
            drsls.CostLimit(cost=drsls.LinearCost(input_weights=on_u), bound=1),
        ],
        channels=drsls.Channels(pd.Index(["a", "b"]), ["u", "w"], input_offset=on_u),
    )
    (_, quadratic), (_, rate) = found.cost.terms
    assert quadratic.output_weights.tolist() == [[1, 0.5], [0.5, 2]]
    assert quadratic.output_reference.tolist() == found.limits[0].output_max.tolist() == [1, 2]
    for values in (rate.weights, found.limits[1].cost.input_weights, found.channels.input_offset):
        assert values.tolist() == [3, 4]


@pytest.mark.parametrize(
    "changes",
    [
        {"forecast": TABLE[["sun", "a"]]},
        {"forecast": TABLE["sun"][:2]},
        {"initial": drsls.PastWindow(TABLE[["a", "b"]], TABLE[["u", "w"]], TABLE)},
        {"limits": drsls.BoxLimits(output_max=TABLE["u"][:2])},
    ],
)
def test_labels_that_do_not_match_are_refused(changes):
    with pytest.raises(drsls.InputError, match="expected one label for each of"):
        problem(**changes)


def test_columns_keep_their_order_where_the_channels_have_no_names():
    window = drsls.PastWindow(TABLE[["w", "u"]], TABLE[["b", "a"]], TABLE[["sun", "wind"]])
    found = problem(initial=window, channels=None)
    np.testing.assert_array_equal(found.initial.inputs, plain("w", "u"))


def test_a_policy_takes_a_measurement_by_name():
    gain = np.zeros((4, 4))
    gain[2:, :2] = np.eye(2)
    runner = drsls.Policy(gain, np.zeros(4), 1, channels=NAMES).runner()
    runner.step()
    with pytest.raises(drsls.InputError, match="measurement: expected one label"):
        runner.step(pd.Series({"b": 2.0, "c": 1.0}))
    assert runner.step(pd.Series({"b": 2.0, "note": "ok", "a": 1.0})).tolist() == [1, 2]
