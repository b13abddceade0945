"""A controller's matrices, settings and present state, under the names that the C code uses."""

from typing import Any

import numpy as np

from ..._problem.forecast import first_rows
from .. import estimator as estimation
from ..adaptive import margins as law
from ..adaptive.planner import ROUNDING
from ..controller import RecedingHorizonController
from ..prediction import Start
from ..quadratic_program import NO_LIMIT, ROW_TOLERANCE, ParametricQP
from ..readings import ABSURD
from ..task import tracks


def constants(controller: RecedingHorizonController) -> tuple[dict[str, Any], ...]:
    """The header's sizes; the other constants; and each QP, with a map from C's parameters."""
    setup, task, options = controller._setup, controller._task, controller._options
    model, estimator, rows = setup.model, setup.estimator, task.table.rows
    steps, q, m = model.layout.steps, model.layout.n_outputs, model.layout.n_inputs
    planner: Any = setup.planner()
    planner.prepare(task, True)
    sizes, steady = planner.sizes, planner.cost.terminal and planner.cost.terminal.target
    # They are θ, the prices, a given reference, the own one's weight, and the steady multipliers.
    n_steady = len(rows) if steady else 0
    ends = np.cumsum([model.n_parameters, steps * (q + m), steps * q, 1, n_steady])
    theta, prices, reference, own, target = np.split(np.eye(ends[-1]), ends[:-1])
    prices = prices[np.argsort(np.arange(len(prices)) % (q + m) >= q, kind="stable")]
    parts = [theta, prices]
    for on_y, on_u in (np.split(x[:, None], [steps * q]) for x in task.terms.values[1:]):
        parts += [on_y * own + reference, on_u * theta[-1]]
    programs = {"PLAN": (planner.program, np.vstack([*parts, target]))}
    programs |= {"STEADY": (steady, np.vstack(parts))} if steady else {}
    if controller._input is None:
        planner.prepare(task, False)
        programs["FIRST"] = planner.program, np.vstack([*parts, target])
    on_inputs = ~np.delete(rows, np.s_[q : q + m], axis=1).any(axis=1)
    if (is_polytope := on_inputs & (np.arange(len(rows)) >= q + m)).any():
        squares = np.kron([1, -1], np.diag(1 / model.input_scale))
        held = np.kron([1, 0], rows[:, q : q + m] / sizes[:, None])
        programs["NEAREST"] = ParametricQP(squares, np.zeros((m, m)), held, 0 * sizes), np.eye(m)

    spreads, clip = np.zeros((2, 2, len(rows))), np.outer([-1, 1], NO_LIMIT + 0 * sizes)
    clip[:, q : q + m] = options.clip
    for side in task.margins.sides:
        spreads[:, side.side, side.column] = side.quantile, side.deviation
    named = {x: y for x, y in (vars(estimation) | vars(law)).items() if x.isupper() and x[0] != "_"}
    for key, schedule in (("FORECAST", controller._forecast), ("REFERENCE", controller._reference)):
        later: Any = [] if schedule is None else schedule[steps:]
        named |= {f"LATER_{key}": np.append(later, 0), f"N_LATER_{key}": len(later)}
    named |= {
        x.upper(): vars(model)[x].start for x in ("innovation", "load", "previous", "forecast")
    }
    named |= zip(("PRICES", "REFERENCE", "OWN_REFERENCE", "STEADY"), ends, strict=False)
    named |= {
        "STATES": model.state.stop, "ON_MEMORY": estimator.on_memory, "ABSURD": ABSURD,
        "ON_PRESENT": estimator.on_present, "HAS_WINDOW": estimator.n_rows > 0,
        "USUAL_SIZE": estimator.usual_size, "LOAD_GAIN": estimator.load_gain,
        "IS_CURRENT": options.is_current, "RANGES": setup.reading_ranges, "CLIP": clip,
        "RATE": task.margins.rate, "PATIENCE": task.margins.patience, "TRACKS": tracks(task.cost),
        "QUANTILE": spreads[0], "DEVIATION": spreads[1, 0], "REACHED": task.margins.reached.ravel(),
        "TABLE": rows, "SIZES": sizes, "HAS_RATES": rows[:, q + m :].any(), "N_STEADY": n_steady,
        "IS_POLYTOPE": is_polytope, "HAS_POLYTOPE": is_polytope.any(), "NO_LIMIT": NO_LIMIT,
        "ROW_TOLERANCE": ROW_TOLERANCE, "ROUNDING": ROUNDING,
        "EXPORTED": _state(controller, prices),
    }  # fmt: skip
    header = {"OUTPUTS": q, "INPUTS": m, "DISTURBANCES": model.plant.n_disturbances, "STEPS": steps}
    header |= {"COLUMNS": len(rows), "ROWS": steps * len(rows), "PARAMETERS": ends[-1]}
    return header | {"MEMORY": estimator.on_memory.shape[1], "FORMAT_VERSION": 1}, named, programs


def _state(controller: Any, prices: Any) -> dict[str, Any]:
    """The fields of ``drsls_state``. ``prices`` picks a trajectory of them from the parameters."""
    setup, task = controller._setup, controller._task
    last, seen = controller._last, controller._seen
    estimate, previous, reference = seen.estimate, controller._input, controller._reference
    steps, q, held = setup.model.layout.steps, len(estimate.load), previous or setup.rest_input
    forecast, first = first_rows(controller._forecast, steps), setup.model.n_parameters
    parameters = task.terms.values[0] @ prices
    parameters[:first] = setup.model.parameters(Start(estimate, previous, forecast))
    given = first_rows(np.zeros((1, q)) if reference is None else reference, steps)
    parameters[first + len(prices) :][: given.size + 1] = np.append(given, reference is None)
    memory = estimate.memory + (seen.outputs or [0.0] * q) + held + forecast[0].tolist()
    if last is None and setup.estimator.n_rows:
        # The first step takes in the window's newest row again, as its input may be corrected.
        memory = np.roll(memory, -len(estimate.memory)).tolist()
    tallies = np.tile([1, 0, 0, 0, 0, NO_LIMIT, -np.inf, -np.inf], (2, len(task.table.rows), 1))
    then = {x.key: x.column for x in last.task.margins.sides} if last else {}
    for key, side, column, *_ in task.margins.sides:
        x = controller._tallies.get(key, law.Tally())
        edges = (last.task.input_limits.bounds, *(last.excess or ())) if key in then else ()
        tally = [x.factor, x.readings, x.broken, x.spell, x.in_spell]
        tallies[side, column, : 5 + len(edges)] = tally + [y[side][then[key]] for y in edges]
    return {
        "tallies": tallies, "limits": task.table.bounds.reshape(2, -1), "parameters": parameters,
        "plan": first_rows(np.vstack([held, *controller._planner._inputs_left]), steps).ravel(),
        "memory": [*memory, 1], "predicted": estimate.outputs, "error_size": estimate.error_size,
        "error_bias": estimate.error_bias, "measured": seen.measured or [np.nan] * q,
        "has_stepped": last is not None, "knows_previous": previous is not None,
    }  # fmt: skip
