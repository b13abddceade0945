import inspect
import json
import os
import threading
from pathlib import Path

import pytest

# The matrices are small, and the tests run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# To be quick, these modules' problems have short past windows and few samples. Tests that use them
# check a bound's numbers at the stated radii, which need neither; test_false_guarantees.py checks
# the warning.
SMALL_PROBLEMS = {"random_problems", "calibrated_problems", "solver_fixtures"}


def pytest_collection_modifyitems(items):
    for item in items:
        homes = {x.__module__ for x in vars(item.module).values() if inspect.isfunction(x)}
        if homes & SMALL_PROBLEMS:
            item.add_marker(pytest.mark.filterwarnings("ignore:the guarantee does not apply"))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run ``drsls`` in an empty folder. With --json, its output comes back parsed, strictly."""
    from pyomo_drsls._cli.main import main

    def refuse(word):
        raise ValueError(f"{word} is not JSON")

    def command(*words):
        words = [str(word) if isinstance(word, Path | int | float) else word for word in words]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        is_json = "--json" in words and out
        return code, json.loads(out, parse_constant=refuse) if is_json else out, err

    monkeypatch.chdir(tmp_path)
    return command


class Engine:
    """``solve_fixed`` and ``solve_joint`` of our own search, held to one way of solving a box."""

    def __init__(self, name):
        self.name = name

    def load(self, source, bound=None):
        from pyomo_drsls._design.persistent_model import PersistentModel, compile_source
        from pyomo_drsls._model.model import bound_of

        return PersistentModel(compile_source(source, bound_of(source, bound)), self.name)

    def solve_fixed(self, source, *, bound=None, time_limit=None, **point):
        from pyomo_drsls._design.budget import Budget
        from pyomo_drsls._design.own_search import OwnSearch

        search = OwnSearch(self.load(source, bound), Budget(time_limit))
        return search.solve_grid({x: [point[x]] for x in point})

    def solve_joint(self, source, *, bound=None, gap=1e-4, **budget):
        from pyomo_drsls._design.budget import Budget
        from pyomo_drsls._design.own_search import OwnSearch

        return OwnSearch(self.load(source, bound), Budget(**budget)).tune(gap)


@pytest.fixture(params=["highs", "newton"])
def engine(request):
    return Engine(request.param)


@pytest.fixture
def in_this_process(monkeypatch, tmp_path):
    """Skip a solver's own process, which takes longer to start than a small solve does."""
    from pyomo_drsls._solvers.external import process
    from pyomo_drsls._solvers.external.worker import solve_task

    monkeypatch.setattr(
        process, "run_task", lambda task, _: solve_task(task, tmp_path, threading.Event())
    )
