import json
import os
from pathlib import Path

import pytest

# The matrices are small, and the tests run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")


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


@pytest.fixture(params=["cuts", "newton"])
def engine(request, monkeypatch):
    """Make the default solver start with this way of solving a box."""
    from pyomo_drsls._solvers import relaxation

    if request.param == "cuts":
        monkeypatch.setattr(relaxation, "_STEP", 1e30)
    else:
        monkeypatch.setattr(relaxation, "_BOX_PER_CUBE", 1e30)
    return request.param
