"""Importing this puts the tests' oracles and simulated plants on the path, for use as peers."""

import sys
from pathlib import Path

_TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path += [str(_TESTS), str(_TESTS / "oracles")]
