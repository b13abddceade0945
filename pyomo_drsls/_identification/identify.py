"""From logs to a problem: the fit, the samples and the radii."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._errors import InputError
from .._problem.arrays import Array, as_choice, as_flag, as_integer, as_number
from .._problem.channels import Channels
from .._problem.costs import NormCost
from .._problem.plant import PastWindow
from .._problem.problem import Problem
from .._problem.sizes import check_size
from .._problem.uncertainty import Uncertainty
from .bootstrap import model_radii
from .concerns import fit_concerns, level_concerns, spike_concerns
from .excitation import check_inputs_independent
from .identification import KAPPA_PROMISES, Identification
from .logs import Log, as_logs, label
from .operating_point import log_levels, nearest_equilibrium
from .regression import Rows, evenly_spaced, fit_predictor
from .structure import Structure, affordable_lags, choose_structure, fewest_rows
from .validation import estimate_kappas, hold_out, score_folds, windows
from .whiteness import breusch_godfrey

# The default cost charges this much for an input, against an output that is as far from usual.
_INPUT_PRICE = 0.1
_HIGHEST_CONFIDENCE = 0.999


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
) -> Identification:
    """Fit a one-step predictor to logs of one plant, and make a problem of it.

    The problem starts where the last log ends. Its cost holds the outputs at the operating
    point, and it has no limits.

    Args:
        logs: one :class:`Log` or several.
        horizon: T.
        past_horizon: τ, the rows that the predictor looks back. By default AIC chooses it.
        feedthrough: whether an input acts on the output in its own row. By default BIC decides.
        confidence: the share of bootstrap replicates that lie within γ₁, γ₂ and γ₃ at once.
        kappa: ``"cross-validated"``, or the larger ``"distance"`` that the guarantee assumes.
        samples: the most innovation samples to keep.
        seed: of the bootstrap.
    """
    logs = as_logs(logs)
    steps = as_integer(horizon, "horizon", minimum=1) + 1
    if past_horizon is not None:
        past_horizon = as_integer(past_horizon, "past_horizon", minimum=1)
    if feedthrough is not None:
        feedthrough = as_flag(feedthrough, "feedthrough")
    confidence = as_number(confidence, "confidence")
    if not 0.5 <= confidence <= _HIGHEST_CONFIDENCE:
        raise InputError(
            f"expected a fraction from 0.5 to {_HIGHEST_CONFIDENCE}, got {confidence:g}",
            "confidence",
        )
    as_choice(kappa, "kappa", tuple(KAPPA_PROMISES))
    samples = as_integer(samples, "samples", minimum=1)
    seed = as_integer(seed, "seed", minimum=0)
    names, q = logs[0].output_names + logs[0].input_names, len(logs[0].output_names)
    check_size(steps - 1, q, len(names) - q)
    affordable = _check_lengths(logs, steps)

    measured = [np.hstack([log.outputs, log.inputs]) for log in logs]
    mean, scale = _mean_and_spread(np.vstack(measured), names, q)
    signals = [(values - mean) / scale for values in measured]
    concerns = check_inputs_independent(np.vstack(signals), names, q)
    choose = partial(
        choose_structure,
        names=names,
        n_outputs=q,
        steps=steps,
        affordable=affordable,
        past_horizon=past_horizon,
        feedthrough=feedthrough,
    )
    structure, levels = _structure_and_levels(signals, q, choose)
    signals = [values - level for values, level in zip(signals, levels, strict=True)]
    shape, longest = structure.nominal, structure.references[0].lags
    _check_length(logs, len(logs) - 1, longest, "to give the initial condition")
    about_mean = fit_predictor(Rows.of(signals, q, shape.lags), shape.feedthrough)
    shift, is_steady = nearest_equilibrium(about_mean)
    offset = mean + shift * scale
    signals = [values - shift for values in signals]

    rows = Rows.of(signals, q, shape.lags)
    predictor = fit_predictor(rows, shape.feedthrough)
    residuals = predictor.residuals(rows)
    starts = rows.window_starts(steps)
    starts = evenly_spaced(starts, min(samples, len(starts)))
    check_size(steps - 1, q, len(names) - q, len(starts))
    # A plant has no constant term, so a drift that the operating point leaves goes in the samples.
    innovations = windows(residuals + predictor.intercept, starts, steps)
    past = measured[-1][-shape.lags :]
    problem = Problem(
        horizon=steps - 1,
        plant=predictor.plant(scale),
        initial=PastWindow(past[:, q:], past[:, :q]),
        samples=innovations * scale[:q],
        uncertainty=Uncertainty(),
        cost=NormCost(
            output_weights=1 / scale[:q],
            input_weights=_INPUT_PRICE / scale[q:],
            output_reference=offset[:q],
            input_reference=offset[q:],
        ),
        channels=Channels(
            names[:q],
            names[q:],
            output_offset=offset[:q],
            input_offset=offset[q:],
            output_scale=scale[:q],
            input_scale=scale[q:],
        ),
    )

    radii_about = partial(
        model_radii, input_names=names[q:], steps=steps, confidence=confidence, seed=seed
    )
    by_reference = [radii_about(signals, predictor, shape) for shape in structure.references]
    gamma1, gamma2, gamma3 = np.max(by_reference, axis=0)
    folds = hold_out(rows, shape.feedthrough, steps)
    kappas = estimate_kappas(innovations, starts, predictor, folds, rows)
    problem = problem.replace(uncertainty=Uncertainty(gamma1, gamma2, gamma3, kappas[kappa]))
    prediction = score_folds(folds, rows, steps, scale[:q])
    autocorrelation, whiteness = breusch_godfrey(
        residuals, rows.log, shape.lags, rows.regressors(shape.feedthrough)
    )
    concerns += [
        *structure.concerns,
        *level_concerns(logs, levels * scale),
        *spike_concerns(logs, rows, residuals),
        *fit_concerns(problem, prediction, whiteness),
    ]
    if not is_steady:
        concerns.append(
            "The outputs drift in a way that no input near the logged ones holds, so the "
            "operating point is not steady. The samples carry the drift."
        )
    return Identification(
        problem=problem,
        logs=logs,
        past_horizon=shape.lags,
        feedthrough=shape.feedthrough,
        confidence=confidence,
        kappa_method=kappa,
        kappas=kappas,
        prediction=prediction,
        autocorrelation=autocorrelation,
        whiteness=whiteness,
        concerns=tuple(concerns),
        _rows=rows,
        _predictor=predictor,
        _folds=folds,
    )


def _structure_and_levels(
    signals: Sequence[Array], n_outputs: int, choose: Callable[[Sequence[Array]], Structure]
) -> tuple[Structure, Array]:
    structure = choose(signals)
    levels = log_levels(signals, n_outputs, structure.nominal)
    if levels.any():
        # The first choice spent lags on the difference in level.
        structure = choose([values - level for values, level in zip(signals, levels, strict=True)])
    return structure, levels


def _check_lengths(logs: Sequence[Log], steps: int) -> int:
    """Refuse too few rows, and return the longest past that the rows allow."""
    lengths = [len(log) for log in logs]
    q, m = len(logs[0].output_names), len(logs[0].input_names)
    affordable = affordable_lags(lengths, q, m, steps)
    if not affordable:
        raise InputError(
            f"{', '.join(label(logs, index) for index in range(len(logs)))}: too few rows: "
            f"expected at least {fewest_rows(q, m, steps)} in one log for horizon {steps - 1}, "
            f"got {' + '.join(map(str, lengths))}; log for longer, or shorten the horizon"
        )
    for index in range(len(logs)):
        _check_length(logs, index, steps + 1, f"for horizon {steps - 1}")
    return affordable


def _check_length(logs: Sequence[Log], index: int, fewest: int, purpose: str) -> None:
    if len(logs[index]) < fewest:
        raise InputError(
            f"{label(logs, index)}: too few rows {purpose}: expected at least {fewest}, "
            f"got {len(logs[index])}; leave this log out"
        )


def _mean_and_spread(values: Array, names: Sequence[str], n_outputs: int) -> tuple[Array, Array]:
    mean, spread = values.mean(axis=0), values.std(axis=0)
    constant = np.flatnonzero(spread <= 1e-12 * np.abs(mean) + 1e-90)
    inputs, outputs = constant[constant >= n_outputs], constant[constant < n_outputs]
    for kind, indices, why in (
        ("input", inputs, "its effect cannot be identified; log a test that moves it"),
        ("output", outputs, "it shows nothing of the plant; check the sensor"),
    ):
        if len(indices):
            found = " and ".join(
                f"{kind} {names[index]!r} is constant (always {values[0, index]:g})"
                for index in indices
            )
            raise InputError(f"{found}, so {why}, or leave it out")
    return mean, spread
