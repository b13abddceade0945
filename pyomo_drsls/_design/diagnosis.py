"""Why a problem is infeasible, and what would make it feasible."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from .._bounds import BOUNDS
from .._bounds.guarantee import certificate_of, certify, choose_bound
from .._errors import InputError
from .._problem.arrays import Array
from .._problem.problem import Problem
from .budget import Budget
from .conic import load_model
from .elastic import compile_elastic, relax_limits, relaxations_at
from .persistent_model import Checked, compile_source

_SYMBOLS = {"gamma1": "γ₁", "gamma2": "γ₂", "gamma3": "γ₃", "kappa": "κ", "model_error": "δ"}
_CAUSES = {
    "limits": "The limits fail even with no uncertainty, so smaller radii cannot help.",
    "margin": "With no uncertainty the limits can be met: they fail only through the margin.",
    "tuning": "The problem is feasible at other values of ρ and σ (or δ); joint mode finds them.",
    "model": "The problem itself is feasible, but not with what was added to the model.",
    "unknown": "The cause was not settled in the time given.",
}
_MOST_LISTED = 12
_GAP = 1e-3
# Right at the edge of feasibility a proof can take very long, and the diagnosis needs none there.
_MOST_NODES = 400


@dataclass(frozen=True)
class Shortfall:
    """A limit that must give way: ``subject ≤ bound``, or ``≥`` if it is not ``upper``.

    Attributes:
        name: the whole limit, in words.
        subject: what it limits.
        step: its step, or None for a limit on the whole trajectory.
        upper: whether it is an upper limit.
        bound: its stated value, in the subject's own units.
        amount: by how much that must move, in the same units.
    """

    name: str
    subject: str
    step: int | None
    upper: bool
    bound: float
    amount: float

    @property
    def relaxed_bound(self) -> float:
        """The bound, moved by ``amount``."""
        return self.bound + self.amount if self.upper else self.bound - self.amount


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """``str()`` gives it in words. What does not apply, or was not settled in time, is None.

    Attributes:
        cause: ``"limits"`` if they fail even with all radii at zero, ``"margin"`` if they fail
            only through the margin for uncertainty, ``"tuning"`` if other ρ and σ (or δ) meet them,
            ``"model"`` if what was added to the Pyomo model is to blame, or ``"unknown"``.
        shortfalls: relaxed together by these amounts, the limits can be met.
        costliest_radius: the radius with the largest share of the failing limits' margins.
        margin_shares: the share of each radius.
        feasible_scale: the largest factor on all radii for which a policy was found, to 1%.
        sharp_feasible: whether the sharp bound is feasible at the full radii.
        feasible_with: another ``bound``, ``grouping`` or both, with which a policy was found.
    """

    cause: str
    shortfalls: tuple[Shortfall, ...] = ()
    costliest_radius: str | None = None
    margin_shares: Mapping[str, float] | None = None
    feasible_scale: float | None = None
    sharp_feasible: bool | None = None
    feasible_with: Mapping[str, str] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The attributes, and the words as ``summary``, for JSON."""
        listed = [asdict(x) | {"relaxed_bound": x.relaxed_bound} for x in self.shortfalls]
        return asdict(self) | {"shortfalls": listed, "summary": str(self)}

    def __str__(self) -> str:
        listed = self.shortfalls[:_MOST_LISTED]
        lines = [f"{x.name} cannot be met: it falls short by {x.amount:.3g}." for x in listed]
        if (more := len(self.shortfalls) - _MOST_LISTED) > 0:
            lines += [f"{more} more limit(s) fall short; the JSON and the Python result list all."]
        lines.append(_CAUSES[self.cause])
        if self.costliest_radius and self.margin_shares:
            name = self.costliest_radius
            share = self.margin_shares[name]
            lines.append(f"{_SYMBOLS[name]} ({name}) costs most: {share:.0%} of that margin.")
        if self.feasible_scale is not None:
            is_calibrated = "model_error" in (self.margin_shares or ())
            what = "κ and the model error" if is_calibrated else "all radii"
            lines.append(f"It is feasible with {what} scaled by {self.feasible_scale:.3g}.")
        if self.sharp_feasible is not None:
            verdict = "feasible: use --bound sharp" if self.sharp_feasible else "infeasible here"
            lines.append(f"The sharp bound is {verdict}.")
        if self.feasible_with:
            lines.append(f"It is feasible with {in_words(self.feasible_with, 'and')}.")
        return "\n".join(lines)


@dataclass(frozen=True)
class Circumstances:
    """The tunables that a solve held, whether a user had edited its model, and its time limit."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    is_edited: bool = False
    time_limit: float | None = None


def diagnose(problem: Problem, bound: str, solve: Circumstances) -> Diagnosis:
    """Explain a solve that was infeasible."""
    budget, fixed = Budget(solve.time_limit), solve.fixed
    feasible = _is_feasible(problem, bound, {}, budget)
    if feasible and (not fixed or _is_feasible(problem, bound, fixed, budget)):
        # What is left to blame is a user's edit, or a grid that missed the feasible region.
        return Diagnosis(cause="model" if solve.is_edited else "tuning")
    # Where no tuning helps, the smallest relaxation over all of them is the one to know.
    held = fixed if feasible else {}
    shortfalls, shares = _least_relaxation(problem, bound, held, budget)
    if feasible:
        return Diagnosis(cause="tuning", shortfalls=shortfalls)
    cure = _feasible_with(problem, bound, budget)
    exact = _is_feasible(_scaled_by(problem, 0.0), bound, {}, budget)
    if not exact or feasible is None:
        cause = "limits" if exact is False else "unknown"
        return Diagnosis(cause=cause, shortfalls=shortfalls, feasible_with=cure)
    entry = BOUNDS[bound]
    sharp = entry.tighter is not None and _is_feasible(problem, entry.tighter, {}, budget)
    return Diagnosis(
        cause="margin",
        shortfalls=shortfalls,
        costliest_radius=max(shares, key=shares.__getitem__) if shares else None,
        margin_shares=shares or None,
        sharp_feasible=None if entry.uses_calibration else sharp,
        feasible_scale=_largest_scale(problem, bound, budget),
        feasible_with=cure,
    )


def other_settings(problem: Problem, bound: str) -> dict[str, str]:
    """What may ask less of a policy: a bound that uses the calibration, and ungrouped limits."""
    found = {}
    for name, entry in BOUNDS.items():
        if entry.uses_calibration and name != bound and problem.calibration is not None:
            with suppress(InputError):
                found["bound"] = choose_bound(problem, name)
    if problem.grouping != "each" and any(len(x.members) > 1 for x in problem._scaled.groups):
        found["grouping"] = "each"
    return found


def in_words(settings: Mapping[str, str], conjunction: str) -> str:
    places = {"bound": "--bound {}", "grouping": "under [constraints] in a problem file"}
    named = (f'{key}="{x}" ({places[key].format(x)})' for key, x in settings.items())
    return f" {conjunction} ".join(named)


def _feasible_with(problem: Problem, bound: str, budget: Budget) -> dict[str, str] | None:
    settings = other_settings(problem, bound)
    singles = [{key: value} for key, value in settings.items()]
    for trial in singles + [settings] * (len(settings) > 1):
        regrouped = problem.replace(grouping=trial.get("grouping", problem.grouping))
        if _is_feasible(regrouped, trial.get("bound", bound), {}, budget):
            return trial
    return None


def _is_feasible(
    problem: Problem, bound: str, fixed: Mapping[str, float], budget: Budget
) -> bool | None:
    if budget.stop:
        return None
    model = load_model(compile_source(problem, bound))
    try:
        search = model.search(fixed, math.inf, budget, most_nodes=_MOST_NODES)
    except InputError:  # The cost has no minimum, which takes feasible points.
        return True
    return search.best is not None or (False if search.is_closed else None)


def _least_relaxation(
    problem: Problem, bound: str, fixed: Mapping[str, float], budget: Budget
) -> tuple[tuple[Shortfall, ...], dict[str, float]]:
    if not problem._scaled.groups or budget.stop:
        return (), {}
    elastic = load_model(compile_elastic(problem, bound))
    best = elastic.search(fixed, _GAP, budget, most_nodes=_MOST_NODES).best
    if best is None:
        return (), {}
    groups = problem._scaled.groups
    # Rounded up, so that the amounts as printed are enough.
    amounts = [
        np.array([_rounded(x * (1 + 1e-5), ROUND_CEILING) for x in scaled * group.units])
        for group, scaled in zip(groups, relaxations_at(elastic.compiled, best.x), strict=True)
    ]
    relaxed = relax_limits(problem, [x / g.units for x, g in zip(amounts, groups, strict=True)])
    if not certify(certificate_of(bound).scaled(relaxed), best.policy, bound, fixed).holds:
        return (), {}
    shortfalls = tuple(
        Shortfall(limit.name, limit.subject, limit.step, limit.upper, limit.bound, float(amount))
        for group, own in zip(groups, amounts, strict=True)
        for limit, amount in zip(group.members, own, strict=True)
        if amount
    )
    return shortfalls, _margin_shares(problem, bound, best, amounts)


def _margin_shares(
    problem: Problem, bound: str, best: Checked, amounts: list[Array]
) -> dict[str, float]:
    """A limit's margin splits as the cost's would, if the limit's function were the cost."""
    scaled = certificate_of(bound).scaled(problem)
    parts: dict[str, float] = {}
    for group, own in zip(scaled.groups, amounts, strict=True):
        if own.any():
            as_cost = replace(scaled, cost=group.function, groups=())
            split = dict(certify(as_cost, best.policy, bound, {}).cost_parts)
            if BOUNDS[bound].uses_calibration:
                split["kappa"] /= math.sqrt(scaled.tail)
            del split["sample_mean"]
            parts = {key: parts.get(key, 0.0) + x for key, x in split.items()}
    total = sum(parts.values())
    return {key: x / total for key, x in parts.items()} if total else {}


def _largest_scale(problem: Problem, bound: str, budget: Budget) -> float | None:
    """Bisection on a logarithmic scale. Feasibility only grows as the radii shrink."""
    low, high = 0.0, 1.0
    while high > 1.01 * low and high > 1e-12 and not budget.stop:
        trial = _rounded(math.sqrt(low * high) if low else min(high / 2, high**2), ROUND_FLOOR)
        if trial <= low:
            break
        if _is_feasible(_scaled_by(problem, trial), bound, {}, budget):
            low = trial
        else:
            high = trial
    return None if budget.stop else low


def _scaled_by(problem: Problem, factor: float) -> Problem:
    calibration = problem.calibration and problem.calibration._scaled_by(factor)
    return problem.replace(uncertainty=problem.uncertainty.scaled(factor), calibration=calibration)


def _rounded(value: float, direction: str) -> float:
    return float(Context(prec=3, rounding=direction).create_decimal(repr(float(value))))
