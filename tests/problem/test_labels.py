"""pandas labels are matched to the channels or refused, never ignored."""

import numpy as np
import pytest

import pyomo_drsls as drsls
from pyomo_drsls._problem.arrays import as_array
from pyomo_drsls._problem.labels import by_name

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


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["10-FV-101", "10-TV-102"], ["10-TV-102", "10-FV-101"]),
        (["10-11-12", "1:01"], ["1:01", "10-11-12"]),
        (["102", "101"], [101, 102]),
        (["1", "0"], pd.RangeIndex(2)),
        (["u", "w"], pd.MultiIndex.from_tuples([("w", "mean"), ("u", "mean")])),
        (["u", "w"], pd.MultiIndex.from_tuples([("valves", "w"), ("valves", "u")])),
    ],
)
def test_tags_numbers_and_levels_are_labels(names, labels):
    row, table = pd.Series([2.0, 1.0], labels), pd.DataFrame([[2.0, 1.0]] * 3, columns=labels)
    found = problem(
        channels=drsls.Channels(inputs=names, input_offset=row),
        previous_input=row,
        limits=drsls.BoxLimits(input_max=table),
        feedback=drsls.Feedback(delay=table[:2].T),
    )
    for values in (found.previous_input, found.channels.input_offset, found.limits[0].input_max[0]):
        assert values.tolist() == [1, 2]
    assert found.feedback.delay.tolist() == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    "labels",
    [
        ["10-FV-101", "10-TV-102"],
        [102, 101],
        pd.MultiIndex.from_tuples([("u", "min"), ("u", "max")]),
    ],
)
def test_other_tags_numbers_and_levels_are_refused(labels):
    row = pd.Series([2.0, 1.0], labels)
    for changes in ({"previous_input": row}, {"limits": drsls.BoxLimits(input_max=row)}):
        with pytest.raises(drsls.InputError, match="expected one label for each of"):
            problem(**changes)


def test_positions_and_times_are_no_labels():
    assert by_name(pd.Series([2.0, 1.0]), ["u", "w"], "x").tolist() == [2, 1]
    for index in (TABLE.index, pd.RangeIndex(100, 103), [5, 7, 8]):
        assert by_name(pd.Series([3.0, 2.0, 1.0], index), ["101"], "x").tolist() == [3, 2, 1]


@pytest.mark.parametrize("missing", [None, pd.NA, np.ma.masked, np.nan])
def test_a_missing_value_is_nan_where_that_is_allowed_and_else_an_error(missing):
    row = {"a": True, "b": missing}
    masked = np.ma.array([1, 7], mask=[False, True])
    as_masked = {"b": masked[1:].reshape(()), "a": 1}
    for value in (row, row.items(), row.values(), [1, missing], masked, [masked], as_masked):
        given = by_name(value, ["a", "b"], "x")
        np.testing.assert_array_equal(as_array(given, "x", allow_nan=True).ravel(), [1, np.nan])
        with pytest.raises(drsls.InputError, match="missing"):
            problem(previous_input=given)


def test_a_switch_is_a_signal_but_no_radius():
    for value in ([True, False], {"w": False, "u": np.True_}, np.array([True, False])):
        assert problem(previous_input=value).previous_input.tolist() == [1, 0]
    with pytest.raises(drsls.InputError, match="expected real numbers"):
        drsls.Uncertainty(kappa=True)


def test_a_policy_takes_a_measurement_by_name():
    gain = np.zeros((4, 4))
    gain[2:, :2] = np.eye(2)
    runner = drsls.Policy(gain, np.zeros(4), 1, channels=NAMES).runner()
    runner.step()
    with pytest.raises(drsls.InputError, match="measurement: expected one label"):
        runner.step(pd.Series({"b": 2.0, "c": 1.0}))
    assert runner.step(pd.Series({"b": 2.0, "note": "ok", "a": 1.0})).tolist() == [1, 2]
