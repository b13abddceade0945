"""A quick subset of tests/oracles/cross_check.py, and proof that it notices a wrong solver."""

import dataclasses

import pytest
from cross_check import check_seed
from random_problems import features, random_problem

import pyomo_drsls as drsls

SEEDS = [11, 35, 113, 123, 142]
SMALL = 113


def test_the_subset_has_every_feature_of_the_family():
    def covered(seeds):
        return set().union(*(features(random_problem(seed)) for seed in seeds))

    assert covered(SEEDS) >= covered(range(20))


@pytest.mark.parametrize("seed", SEEDS)
def test_solvers_agree_with_the_extensive_model_and_the_peer(seed):
    findings = check_seed(seed, thorough=seed == SMALL)
    assert findings.failures == []
    assert not any("could not solve, extensive" in name for name in findings.counts)


def dearer(guarantee):
    return dataclasses.replace(guarantee, cost=guarantee.cost + 0.01)


@pytest.mark.parametrize(
    ("solve", "spoil", "complaint"),
    [
        ("solve_fixed", lambda x: {"guarantee": dearer(x.guarantee)}, "and the extensive model"),
        ("solve_joint", lambda x: {"lower_bound": x.objective + 0.01}, "above the feasible cost"),
        ("solve_joint", lambda x: {"status": "infeasible"}, "is feasible at cost"),
        ("solve_joint", lambda x: {"status": "unknown"}, "ended unknown"),
    ],
)
def test_a_wrong_answer_is_noticed(monkeypatch, solve, spoil, complaint):
    honest = getattr(drsls, solve)

    def wrong(*arguments, **options):
        result = honest(*arguments, **options)
        return dataclasses.replace(result, **spoil(result)) if result.policy else result

    monkeypatch.setattr(drsls, solve, wrong)
    assert any(complaint in x for x in check_seed(SMALL).failures)


def test_a_box_on_which_both_engines_get_stuck_is_proved_from_new_cuts():
    result = drsls.solve_fixed(random_problem(102), bound="sharp", delta=0.018683703307023906)
    assert result.status == "infeasible"


def test_highs_alone_does_not_start_over_with_the_cuts_that_it_was_stuck_on():
    result = drsls.solve_fixed(random_problem(161), rho=0.0, sigma=1.647259373248493)
    assert (result.status, result.engines) == ("infeasible", ("highs",))


def test_duals_are_refined_where_their_rounding_falls_on_unbounded_gains():
    result = drsls.solve_fixed(random_problem(184), rho=0.0, sigma=2.787378493149512)
    assert (result.status, result.engines) == ("optimal", ("highs",))
