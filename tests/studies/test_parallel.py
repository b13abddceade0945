"""Cases on local processes, and on a Dask cluster that the test starts on loopback."""

import importlib
import os
import sys
import time

import numpy as np
import pytest

import pyomo_drsls as drsls
from pyomo_drsls._analysis.studies import parallel
from pyomo_drsls._analysis.studies.parallel import case_seeds, run_cases


def local_cluster(workers, **options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        n_workers=workers,
        threads_per_worker=1,
        dashboard_address=None,
        # Dask serves its health routes even without a dashboard; keep them off its usual port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
        **options,
    )


@pytest.fixture(scope="module")
def scheduler():
    with local_cluster(1) as running:
        yield running.scheduler_address


def test_results_do_not_depend_on_the_workers():
    def draw(seed):
        return np.random.default_rng(seed).random(), os.getpid()

    messages = []
    alone = run_cases(draw, case_seeds(3, 5), progress=messages.append)
    shared = run_cases(draw, case_seeds(3, 6), jobs=2)
    assert [x.value[0] for x in alone] == [x.value[0] for x in shared[:5]]
    assert len({x.value[0] for x in shared}) == 6
    assert os.getpid() not in {x.value[1] for x in shared}
    assert messages[-1] == "5 of 5 cases done"


def test_a_failed_case_and_a_dead_worker_are_recorded():
    def work(case):
        if case == 2:
            os._exit(1)
        return 6 // case

    outcomes = run_cases(work, [0, 2, 3, 1], jobs=2)
    assert [x.value for x in outcomes] == [None, None, 2, 6]
    assert outcomes[0].error.startswith("ZeroDivisionError")
    assert outcomes[1].error == "the worker process died"


def test_a_cluster_with_one_thread_does_the_work_itself(scheduler):
    outcomes = run_cases(lambda case: (6 // case, os.getpid()), range(7), scheduler=scheduler)
    assert outcomes[0].error.startswith("ZeroDivisionError")
    assert [x.value[0] for x in outcomes[1:]] == [6, 3, 2, 1, 1, 1]
    assert os.getpid() not in {x.value[1] for x in outcomes[1:]}


def test_work_that_the_cluster_cannot_load_is_recorded(scheduler, tmp_path, monkeypatch):
    # The workers started before this folder was on the path, so they cannot import from it.
    (tmp_path / "only_here.py").write_text("def work(case):\n    return case\n")
    monkeypatch.syspath_prepend(tmp_path)
    outcomes = run_cases(importlib.import_module("only_here").work, [1, 2], scheduler=scheduler)
    assert all(x.error.startswith("the cluster failed: ModuleNotFoundError") for x in outcomes)
    assert run_cases(abs, [-1], scheduler=scheduler)[0].value == 1


def test_finished_cases_outlive_their_cluster(monkeypatch):
    with local_cluster(1) as running:
        running.wait_for_workers(1)
        monkeypatch.setattr(parallel, "CONNECT_SECONDS", 3)
        outcomes = run_cases(
            lambda case: time.sleep(0.2) or case,
            range(40),
            scheduler=running.scheduler_address,
            progress=lambda _: running.close(),
        )
    failed = [x.error for x in outcomes if x.value is None]
    assert 0 < len(failed) < 40
    assert all(error.startswith("the cluster failed") for error in failed)


def test_a_case_that_kills_its_dask_worker_is_recorded():
    dask = pytest.importorskip("dask")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as running,
    ):
        outcomes = run_cases(
            lambda case: case or os._exit(1), [0, 1], scheduler=running.scheduler_address
        )
    assert [(x.value, x.error) for x in outcomes] == [(None, "the worker process died"), (1, None)]


def test_a_cluster_without_workers_is_refused(monkeypatch):
    with local_cluster(0) as empty:
        monkeypatch.setattr(parallel, "CONNECT_SECONDS", 1)
        with pytest.raises(drsls.InputError, match="has no workers"):
            run_cases(abs, [1], scheduler=empty.scheduler_address)


def test_a_failed_connection_names_the_address(monkeypatch):
    def refuse(*_, **__):
        raise OSError("timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    with pytest.raises(drsls.InputError, match="scheduler: cannot connect to mock: timed out"):
        run_cases(abs, [1], scheduler="mock")


def test_bad_workers_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(drsls.MissingExtraError, match=r"pyomo-drsls\[dask\]"):
        run_cases(abs, [1], scheduler="mock")
    with pytest.raises(drsls.InputError, match="got both"):
        run_cases(abs, [1], jobs=2, scheduler="mock")
    with pytest.raises(drsls.InputError, match="jobs: expected a whole number from 1"):
        run_cases(abs, [1], jobs=0)
