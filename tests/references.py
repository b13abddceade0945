"""The problems in tests/reference, and their independent answers."""

import json
from functools import cache
from pathlib import Path

import pyomo_drsls as drsls

FOLDER = Path(__file__).parent / "reference"
NAMES = sorted(path.parent.name for path in FOLDER.glob("*/expected.json"))


@cache
def reference(name):
    return drsls.load_problem(FOLDER / name / "problem.toml")


def expected(name):
    return json.loads((FOLDER / name / "expected.json").read_text())
