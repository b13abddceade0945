"""Results as pandas tables, and in a real Jupyter kernel."""

import base64
import io
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import pyomo_drsls as drsls


def test_a_result_and_a_simulation_as_tables():
    pytest.importorskip("pandas")
    channels = drsls.Channels(["room"], ["heater"], output_offset=20, input_offset=3)
    cost = drsls.NormCost(output_weights=1, output_reference=21, input_weights=0.01)
    problem = drsls.load_problem("tiny").replace(channels=channels, cost=cost, limits=())
    result = drsls.solve_joint(problem)
    simulation = drsls.simulate(problem, result.policy)
    runs = simulation.to_dataframe()
    assert (runs.index.names, list(runs)) == (["run", "step"], ["room", "heater"])
    np.testing.assert_array_equal(runs.loc[2, "heater"], simulation.inputs[2, :, 0])
    # Stepping the nominal plant through the samples gives what the responses predict.
    np.testing.assert_allclose(result.to_dataframe(samples=True), runs, atol=1e-9)
    np.testing.assert_allclose(result.to_dataframe(), runs.groupby("step").mean(), atol=1e-9)


def test_without_pandas_a_table_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(drsls.MissingExtraError, match=r"pyomo-drsls\[pandas\]"):
        drsls.Log([0, 1], [2, 3]).to_dataframe()


def test_a_fresh_kernel_shows_pictures_and_summaries():
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel(kernel_name="python3")

    def shown(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [x["content"]["data"] for x in messages if "data" in x["content"]]

    try:
        (summary,) = shown(
            "import pyomo_drsls as drsls\n"
            "problem = drsls.load_problem('tiny')\n"
            "result = drsls.solve_joint(problem)\n"
            "result"
        )
        (cost,) = shown("f'{result.objective:.6g}'")
        for words in ("optimal", cost["text/plain"].strip("'"), "tightest limits"):
            assert words in summary["text/html"]
        for code, words in (
            ("result.guarantee", "holds"),
            ("drsls.simulate(problem, result.policy)", "mean cost"),
            ("drsls.Log([0, 1], [2, 3], input_names='<b>')", "&lt;b&gt;"),
            ("drsls.Log([0, 1, 1], [2, None, 3])", "Left out 1 of 3 rows"),
        ):
            assert words in shown(code)[0]["text/html"]
        # Once pyplot has a backend, it must not draw the figure a second time.
        for code in ("result.plot()", "%matplotlib inline\nresult.plot()"):
            (picture,) = shown(code)
            assert imread(io.BytesIO(base64.b64decode(picture["image/png"]))).std() > 0.05
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
