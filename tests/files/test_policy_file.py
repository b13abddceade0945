"""A stored policy reads back exactly, and runs with NumPy alone."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problem_files import refusal

import pyomo_drsls as drsls

KEPT = Path(__file__).parents[1] / "formats" / "policy-1.json"


def test_format_version_1_is_still_read():
    policy = drsls.load_policy(KEPT)
    assert policy.channels.outputs == ("T (°C)", "=level")
    assert policy.channels.output_offset.tolist() == [20, 1]
    assert policy.guarantee["holds"] is True
    runner = policy.runner()
    inputs = [runner.step(), runner.step([21, 2]), runner.step([20, 1])]
    np.testing.assert_array_equal(inputs, [[3], [13 - 10.5 + 0.5], [15.5 - 2.625 - 10 + 0.25]])
    assert "covers steps 0 to 2, and all have been run" in refusal(runner.step, [20, 1])


def test_the_stored_guarantee_is_that_of_the_stored_policy():
    policy = drsls.load_policy(KEPT)
    with pytest.warns(drsls.DRSLSWarning, match="past window of 2 row"):
        again = drsls.evaluate_policy(drsls.load_problem(KEPT.with_name("problem-1")), policy)
    assert again.cost == pytest.approx(policy.guarantee["cost"])


def test_loading_and_running_needs_numpy_alone():
    script = """if True:
        import sys

        class OnlyNumpy:
            def find_spec(self, name, path, target=None):
                if name.partition(".")[0] not in {"numpy", "pyomo_drsls", *sys.stdlib_module_names}:
                    raise ModuleNotFoundError(name)

        sys.meta_path.insert(0, OnlyNumpy())
        from pyomo_drsls import load_policy

        runner = load_policy(sys.argv[1]).runner()
        print(runner.step()[0], runner.step([21, 2])[0])
    """
    done = subprocess.run([sys.executable, "-c", script, KEPT], capture_output=True, text=True)
    assert done.stdout.split() == ["3.0", "3.0"], done.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "other"}, "expected a policy file"),
        ({"format_version": 2}, "format_version: expected at most 1, got 2; a newer"),
        ({"K": ...}, "K: missing"),
        ({"K": np.ones((3, 6)).tolist()}, "K: expected a strictly block lower triangular"),
        ({"p": [1, 2]}, "p: expected 3 values"),
        ({"p": [1, True, 2]}, "p: expected numbers, got true"),
        ({"p": [1, float("nan"), 2]}, "p: expected a finite number"),
        ({"horizon": 4}, "K: expected rows and columns in multiples of horizon + 1 = 5"),
        ({"channels": {"outputs": ["a", "b"]}}, "channels.inputs: missing"),
        ({"guarantee": 3}, "guarantee: expected an object or null"),
    ],
)
def test_a_faulty_policy_file_is_named_with_its_key(tmp_path, changes, message):
    content = json.loads(KEPT.read_text()) | changes
    path = tmp_path / "policy.json"
    path.write_text(json.dumps({key: x for key, x in content.items() if x is not ...}))
    assert f"{path}: {message}" in refusal(drsls.load_policy, path)


def test_a_cut_off_file_is_refused(tmp_path):
    (path := tmp_path / "policy.json").write_bytes(KEPT.read_bytes()[:-20])
    assert "expected a policy in JSON" in refusal(drsls.load_policy, path)


def test_a_policy_that_json_cannot_hold_leaves_the_old_file(tmp_path):
    (path := tmp_path / "policy.json").write_text("old")
    policy = drsls.Policy(np.zeros((2, 2)), [1, 2], 1, guarantee={"cost": np.inf})
    assert "guarantee: expected what strict JSON" in refusal(drsls.save_policy, policy, path)
    assert path.read_text() == "old"
