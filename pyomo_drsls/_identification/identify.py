"""From logs to a problem: the fit, its calibration, the samples and the radii."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import InputError
from .._logs.log import Log, as_logs
from .._problem.arrays import as_choice, as_flag, as_integer, as_number
from .._problem.problem import Problem
from .._problem.sizes import check_size
from .._problem.uncertainty import Calibration, Uncertainty
from .bands import Coverage, as_tail, bands
from .bootstrap import model_radii
from .calibration import calibrate
from .concerns import band_concerns, fit_concerns, radii_concerns
from .fit import Fit, fit_logs
from .identification import Identification
from .outliers import find_outliers, outlier_concerns, without_outliers
from .regression import evenly_spaced, fit_predictor
from .structure import has_enough_rows
from .validation import KAPPA_PROMISES, breusch_godfrey, estimate_kappas, hold_out, score_folds

_HIGHEST_CONFIDENCE = 0.999
_MOST_WINDOWS_CHECKED = 5_000
_SAMPLES_IN_TAIL = 5
_MOST_FOR_A_TAIL = 2_000


def identify(
    logs: Log | Sequence[Log],
    *,
    horizon: int,
    past_horizon: int | None = None,
    feedthrough: bool | None = None,
    confidence: float = 0.95,
    kappa: str = "cross-validated",
    samples: int = 100,
    seed: int = 0,
    tail: float = 0.05,
    drop_outliers: bool = False,
) -> Identification:
    """Fit a one-step predictor to logs of one plant, and make a problem of it.

    The problem carries a calibration for the calibrated bound, and radii for the other two. It
    starts where the last log ends, or at the last hole that a whole past window precedes. Its cost
    holds the outputs at the operating point, and it has no limits. Rows with holes are left out.

    Args:
        logs: one :class:`Log` or several. Their measured disturbances become the plant's.
        horizon: T.
        past_horizon: τ, the rows that the predictor looks back. By default AIC chooses it.
        feedthrough: whether an input acts on the output in its own row. By default BIC decides.
        confidence: that of each row's model error in the calibration, and of γ₁, γ₂ and γ₃
            together.
        kappa: the κ of the radii: ``"cross-validated"``, or the larger ``"distance"`` that
            Theorem 3 assumes. The calibration has a κ of its own.
        samples: the most innovation samples to keep. The calibration keeps as many error samples,
            but at least 2(T+1)q, and enough for five to lie in the tail.
        seed: of the bootstrap.
        tail: α for the margins that are reported and checked. The calibration serves any tail,
            and the problem's ``cvar_tail`` is left for you to set with its limits.
        drop_outliers: whether to leave out the rows that the concerns would name as outliers.

    Returns:
        The problem, the margins that its limits will need, and the evidence for both.

    Raises:
        InputError: if an option is wrong, too few rows are usable, or the inputs do not move
            enough to show their effect.

    Example:
        A simulated lag, with noise of 0.1:

        >>> import numpy as np
        >>> import pyomo_drsls as drsls
        >>> random = np.random.default_rng(0)
        >>> u, y = random.choice([-1.0, 1.0], 900), random.normal(0, 0.1, 900)
        >>> for t in range(899):
        ...     y[t + 1] += 0.8 * y[t] + 0.5 * u[t]
        >>> found = drsls.identify(drsls.Log(u, y), horizon=5)
        >>> found.margins[[0, -1], 0].round(1)
        array([0.3, 0.5])
        >>> found.coverage.held
        True
    """
    logs = as_logs(logs)
    steps = as_integer(horizon, "horizon", minimum=1) + 1
    if past_horizon is not None:
        past_horizon = as_integer(past_horizon, "past_horizon", minimum=1)
    if feedthrough is not None:
        feedthrough = as_flag(feedthrough, "feedthrough")
    confidence = as_number(confidence, "confidence")
    if not 0.5 <= confidence <= _HIGHEST_CONFIDENCE:
        reason = f"expected a fraction from 0.5 to {_HIGHEST_CONFIDENCE}, got {confidence:g}"
        raise InputError(reason, "confidence")
    as_choice(kappa, "kappa", tuple(KAPPA_PROMISES))
    samples = as_integer(samples, "samples", minimum=1)
    seed = as_integer(seed, "seed", minimum=0)
    tail, drop_outliers = as_tail(tail), as_flag(drop_outliers, "drop_outliers")
    q, m = len(logs[0].output_names), len(logs[0].input_names)
    check_size(steps - 1, q, m)

    fit = fit_logs(logs, steps, past_horizon, feedthrough)
    is_direct = fit.structure.nominal.feedthrough
    outliers = find_outliers(fit.rows, lambda x: fit_predictor(x, is_direct).residuals(x))
    if drop_outliers and outliers:
        logs, outliers = without_outliers(logs, outliers), []
        fit = fit_logs(logs, steps, past_horizon, feedthrough)
    rows, predictor, order = fit.rows, fit.predictor, fit.structure.nominal
    every_start = rows.window_starts(steps)
    starts = evenly_spaced(every_start, min(samples, len(every_start)))
    check_size(steps - 1, q, m, len(starts))
    # Made early, since a plant that overflows over the horizon has its own refusal.
    fit.problem(starts[:1], Uncertainty(), None)

    folds = hold_out(rows, order.feedthrough, steps)
    prediction = score_folds(folds, rows, steps, fit.scale[:q])
    gamma1, gamma2, gamma3 = model_radii(fit, prediction.error_ratio, confidence, seed)
    kappas = estimate_kappas(fit.innovations(starts), starts, predictor, folds, rows)
    n_errors = max(samples, min(round(_SAMPLES_IN_TAIL / tail), _MOST_FOR_A_TAIL))
    step = next((log._step for log in logs if log._step), None)
    calibration_of = partial(
        calibrate, samples=n_errors, confidence=confidence, seed=seed, sample_time=step
    )
    radii = Uncertainty(gamma1, gamma2, gamma3, kappas[kappa])
    problem = fit.problem(starts, radii, calibration_of(fit))
    margins = coverage = None
    if problem.calibration is not None:
        margins = _bands_from(fit, problem, 0, tail).margins
        coverage = _check_on_last_third(fit, calibration_of, tail)
    residuals, regressors = predictor.residuals(rows), rows.regressors(order.feedthrough)
    autocorrelation, whiteness = breusch_godfrey(residuals, rows.stretch, order.lags, regressors)
    return Identification(
        problem=problem,
        logs=logs,
        past_horizon=order.lags,
        feedthrough=order.feedthrough,
        confidence=confidence,
        kappa_method=kappa,
        kappas=kappas,
        prediction=prediction,
        autocorrelation=autocorrelation,
        whiteness=whiteness,
        concerns=(
            *band_concerns(problem, margins, coverage),
            *(concern for log in logs for concern in log._concerns),
            *fit.concerns,
            *outlier_concerns(logs, outliers),
            *fit_concerns(problem, prediction, whiteness),
            # With a calibration, the bounds that use the radii are not the ones to use.
            *(radii_concerns(problem) if margins is None else ()),
        ),
        tail=tail,
        margins=margins,
        coverage=coverage,
        _fit=fit,
        _folds=folds,
    )


def _check_on_last_third(
    fit: Fit, calibration_of: Callable[[Fit], Calibration | None], tail: float
) -> Coverage | None:
    """Fit and calibrate again without the last third of the windows, and try the bands on it."""
    starts = fit.rows.window_starts(fit.steps)
    split = int(starts[2 * len(starts) // 3])
    earlier = replace(fit, rows=fit.rows[:split])
    calibration = calibration_of(earlier) if has_enough_rows(earlier.rows, fit.steps) else None
    if calibration is None:
        return None
    try:
        problem = earlier.problem(starts[:1], Uncertainty(), calibration)
    except InputError:
        return None
    return _bands_from(fit, problem, split, tail)


def _bands_from(fit: Fit, problem: Problem, first_row: int, tail: float) -> Coverage:
    starts = fit.rows.window_starts(fit.steps)
    starts = starts[starts >= first_row]
    starts = evenly_spaced(starts, min(len(starts), _MOST_WINDOWS_CHECKED))
    places = np.flatnonzero(fit.signals.depth >= fit.predictor.n_lags)[starts]
    return bands(problem, fit.offset + fit.scale * fit.signals.values, places, tail)
