"""A fixture that the solver tests share."""

import threading

import pytest

from pyomo_drsls._solvers.general import dispatch
from pyomo_drsls._solvers.general.worker import solve_task


@pytest.fixture
def in_this_process(monkeypatch, tmp_path):
    """Skip the solver's own process, which takes longer to start than a small solve does."""
    monkeypatch.setattr(
        dispatch, "run_task", lambda task, _: solve_task(task, tmp_path, threading.Event())
    )
