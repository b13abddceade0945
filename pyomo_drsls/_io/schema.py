"""The tables and keys of a problem file, and the refusal of any others."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from .._errors import InputError, nearest_name
from .._problem.channels import Channels
from .._problem.costs import Cost, LinearCost, MaxAffineCost, NormCost, QuadraticCost, RateCost
from .._problem.feedback import Feedback
from .._problem.limits import BoxLimits, PolytopeLimits, RateLimits
from .._problem.uncertainty import PARTS, RADII

FORMAT_VERSION = 2

COST_KINDS: dict[str, type[Cost]] = {
    "norm": NormCost,
    "quadratic": QuadraticCost,
    "rate": RateCost,
    "linear": LinearCost,
    "max_affine": MaxAffineCost,
}


def keys_of(kind: type) -> tuple[str, ...]:
    """A class's arguments, which are also its keys in the file."""
    return tuple(field.name for field in fields(kind))


PLANT_KEYS = (*"ABCLDEF", "G", "Theta", "y0", "output_lags", "input_lags", "disturbance_lags")
RANGE_KEYS = ("A", "B", "C", "D", "E", "F")
COST_KEYS = ("kind", *keys_of(NormCost), "input_rate_weights", "terms")
BOX_KEYS = (*keys_of(BoxLimits), *keys_of(RateLimits))
TERM_KEYS = {name: ("kind", "factor", *keys_of(kind)) for name, kind in COST_KINDS.items()}

TABLES: dict[str, tuple[str, ...]] = {
    "plant": PLANT_KEYS,
    "initial": ("state", "past", "previous_input"),
    "samples": ("file", "values"),
    "forecast": ("values", "errors"),
    "uncertainty": RADII,
    "calibration": ("kappa", "sample_time", "errors", *PARTS, "plants", "ranges"),
    "channels": keys_of(Channels),
    "cost": COST_KEYS,
    "feedback": keys_of(Feedback),
    "constraints": (*BOX_KEYS, "grouping", "cvar_tail", "boxes", "polytopes", "budgets"),
}
TOP_KEYS = ("format_version", "horizon", *TABLES)
LIMIT_LISTS = {
    "boxes": BOX_KEYS,
    "polytopes": keys_of(PolytopeLimits),
    "budgets": ("bound", "name", *COST_KEYS),
}

_QUADRATIC_ADVICE = (
    'for a quadratic cost write kind = "quadratic", with Q as output_weights and R as '
    "input_weights; unlike its root (norm = 2) it is not Lipschitz, so it needs the "
    "calibrated bound"
)
# Words for a key that are too far from it for a spelling match.
_SYNONYMS = {
    "t": "horizon",
    "x0": "state",
    "forecast_errors": "forecast",
    "limits": "constraints",
    "objective": "cost",
    "radii": "uncertainty",
    "alpha": "cvar_tail",
    **{f"y{gap}{side}": f"output_{side}" for gap in ("", "_") for side in ("min", "max")},
    **{f"u{gap}{side}": f"input_{side}" for gap in ("", "_") for side in ("min", "max")},
}


class Section:
    """One table of the file, which holds only the keys that it may hold."""

    def __init__(self, content: Any, place: str, keys: tuple[str, ...]) -> None:
        self.place = place
        if not isinstance(content, dict):
            got = reprlib.repr(content)
            raise InputError(f"expected a table with keys from {', '.join(keys)}, got {got}", place)
        self.content: Mapping[str, Any] = content
        for key in content:
            if key not in keys:
                shown = key if key.isprintable() and 0 < len(key) < 60 else reprlib.repr(key)
                refuse_other_quadratic(content[key], self.key(shown))
                raise InputError(_refusal(key, keys), self.key(shown))

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def __getitem__(self, key: str) -> Any:
        return self.content[key]

    def key(self, name: str) -> str:
        """The full name of a key, for messages."""
        return f"{self.place}.{name}" if self.place else name

    def require(self, *keys: str, expected: str) -> None:
        for key in keys:
            if key not in self:
                raise InputError(f"missing; expected {expected}", self.key(key))

    def table(self, name: str) -> Section:
        """A top-level table, which is empty if it is absent."""
        return Section(self.content.get(name, {}), name, TABLES[name])

    def entries(self, name: str) -> Iterator[tuple[Any, str]]:
        """Each table of an array of tables, with its full name."""
        listed = self.content.get(name, [])
        if isinstance(listed, dict):
            listed = [listed]
        if not isinstance(listed, list) or not all(isinstance(entry, dict) for entry in listed):
            got = reprlib.repr(listed)
            raise InputError(f"expected a list of tables, got {got}", self.key(name))
        for index, entry in enumerate(listed):
            yield entry, self.key(f"{name}[{index}]")


def refuse_other_quadratic(value: object, key: str) -> None:
    """Point any other way of asking for a quadratic cost to the one that a file has."""
    if isinstance(value, str) and value.lower() in ("quadratic", "squared", "2^2", "lqr"):
        raise InputError(_QUADRATIC_ADVICE, key)


def _refusal(key: str, keys: tuple[str, ...]) -> str:
    if key.lower() in ("q", "r", "qf", "q_f", "quadratic") and "terminal_weights" in keys:
        return _QUADRATIC_ADVICE
    if key in ("norm", "per_step") and "input_rate_weights" in keys:
        return 'cannot go with kind = "quadratic", which sums its squares over all steps'
    homes: dict[str, str] = {}
    for table, names in TABLES.items():
        for name in names:
            homes[name] = f"{homes[name]} or [{table}]" if name in homes else f"under [{table}]"
    homes |= dict.fromkeys(TOP_KEYS, "at the top of the file, before the first table")
    homes |= {name: f"in a table of its own, [{name}]" for name in TABLES}
    if key in homes:
        return f"misplaced key; it belongs {homes[key]}"
    word = _SYNONYMS.get(key.lower(), key.lower())
    for known, cutoff in ((keys, 0.9), (tuple(homes), 0.9), (keys, 0.5), (tuple(homes), 0.7)):
        if near := nearest_name(word, known, cutoff=cutoff):
            return f"unknown key; did you mean {near}{'' if near in keys else ', ' + homes[near]}?"
    return f"unknown key; expected one of {', '.join(keys)}"
