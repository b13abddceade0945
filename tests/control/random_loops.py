"""Random plants and controllers, for the property tests and for their long runs.

python tests/control/random_loops.py claims 2000
python tests/control/random_loops.py settling 200
"""

import sys
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
from scipy import linalg, signal

import pyomo_drsls as drsls

STEPS = 10


def random_plant(random, size, *, is_hard):
    """Each input drives its own lags. Hard ones have unstable zeros and poles, and dead times."""
    blocks = []
    for _ in range(size):
        poles = random.uniform(0.2, 0.95, random.integers(1, 3 + is_hard))
        zeros = random.uniform(-0.6, 0.6, len(poles) - 1)
        if is_hard and random.random() < 0.3:
            poles[0] = random.uniform(1.02, 1.2)
        if is_hard and len(zeros) and random.random() < 0.5:
            zeros[0] = random.choice([-1, 1]) * random.uniform(1.25, 2.5)
        poles = np.r_[poles, [0] * random.choice([0, 0, 1, 3] if is_hard else [0, 0, 0, 1])]
        top = np.atleast_1d(np.poly(zeros))
        gain = np.prod(np.maximum(np.abs(1 - poles), 0.2)) / top.sum()
        blocks.append(signal.tf2ss(gain * top, np.poly(poles))[:3])
    A, B, C = (linalg.block_diag(*x) for x in zip(*blocks, strict=True))
    B, C = (B @ mixing(random, size), mixing(random, size) @ C)
    P = linalg.solve_discrete_are(A.T, C.T, B @ B.T * random.uniform(1, 10), np.eye(size))
    return A, B, C, A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(size))


def mixing(random, size):
    return np.eye(size) + random.uniform(-0.3, 0.3, (size, size)) * (1 - np.eye(size))


def draw(seed):
    """Options of every kind together. The true plant and noise are inside the assumptions."""
    random = np.random.default_rng(seed)
    maybe = lambda share=0.5: bool(random.random() < share)  # noqa: E731
    size, horizon = 1 + maybe(0.25), int(random.integers(2, 6))
    kind = random.choice(["calibrated", "adaptive", "sharp", "theorem"], p=[0.6, 0.2, 0.1, 0.1])
    is_calibrated, is_current = kind in ("calibrated", "adaptive"), maybe()
    A, B, C, L = random_plant(random, size, is_hard=False)
    samples = random.normal(0, 0.02, (150, (horizon + 1) * size))
    options = {"margins": "adaptive"} if kind == "adaptive" else {"bound": str(kind)}
    options |= {"readings": "current" if is_current else "previous", "offset_free": maybe(0.3)}
    is_quadratic = is_calibrated and maybe(0.75)
    if is_calibrated and maybe(0.3):
        options["moves"] = 2 if maybe() else [1, 2]
    if is_quadratic and maybe():
        options["terminal"] = maybe()
    grouping = random.choice(["each", "each", "step", "horizon"])
    return SimpleNamespace(
        seed=seed,
        size=size,
        horizon=horizon,
        matrices=(A, B, C, L, None if is_current or maybe(0.8) else 0.2 * np.eye(size)),
        E=0.1 * random.normal(size=(len(A), 1)) if maybe(0.4) else None,
        samples=np.r_[samples, -samples],
        gain_error=0.05 * maybe() * (kind == "calibrated"),
        true_share=random.uniform(-1, 1),
        is_calibrated=is_calibrated,
        is_quadratic=is_quadratic,
        has_price=maybe(0.3),
        has_rates=maybe(0.3),
        # In a group, the size of a row's coefficients is its weight, so units would matter.
        has_polytope=maybe(0.4) and grouping == "each",
        has_clip=maybe(0.2),
        has_window=maybe(0.3) and np.abs(np.linalg.eigvals(A - L @ C)).max() < 0.8,
        grouping=grouping,
        tail=random.choice([0.05, 0.1, 0.2]),
        events=random.choice(["", "", "", "missed", "applied", "limits", "reference", "model"], 2),
        options=options,
    )


def stated(case, y=1.0, u=1.0, far=np.inf):
    """The problem, with each output and input multiplied by its own ``y`` or ``u``."""
    (A, B, C, L, D), ones = case.matrices, np.ones(case.size)
    y, u, rows = y * ones, u * ones, case.horizon + 1
    plant = drsls.Plant(
        A, B / u, y[:, None] * C, L / y, None if D is None else y[:, None] * D / u, E=case.E
    )
    cost = drsls.NormCost(output_weights=1 / y, output_reference=1.2 * y) + drsls.RateCost(
        weights=0.1 / u
    )
    if case.is_quadratic:
        weights = {"output_weights": y**-2, "input_rate_weights": 0.05 * u**-2}
        cost = drsls.QuadraticCost(output_reference=1.2 * y, **weights)
    limits = [drsls.BoxLimits(output_min=-far * y, output_max=y, input_min=-3 * u, input_max=4 * u)]
    if case.has_rates:
        limits.append(drsls.RateLimits(input_rate_min=-1.5 * u, input_rate_max=far * u))
    if case.has_polytope:
        limits.append(
            drsls.PolytopeLimits(outputs=[1 / y], inputs=[0.1 / u], bounds=1.05 * case.size)
        )
    # Groups and radii compare channels, which means something only in their declared scales.
    is_compared = case.grouping != "each" or not case.is_calibrated
    channels = drsls.Channels(output_scale=y, input_scale=u) if is_compared else None
    past = np.zeros((60, case.size))
    window = drsls.PastWindow(past, past, None if case.E is None else past[:, :1])
    # A wrong gain moves each output by at most this share of what the inputs do to it.
    G = plant.stacked(case.horizon).G
    calibration = drsls.Calibration(kappa=0.1) if case.is_calibrated else None
    if case.gain_error:
        calibration = drsls.Calibration(kappa=0.1, on_inputs=case.gain_error * G[:, None])
    return drsls.Problem(
        horizon=case.horizon,
        plant=plant,
        initial=window if case.has_window else drsls.InitialState(0),
        samples=case.samples * np.tile(y, rows),
        uncertainty=drsls.Uncertainty(*[0 if case.is_calibrated else 1e-4] * 4),
        calibration=calibration,
        cost=cost + drsls.LinearCost(input_weights=0.05 / u) if case.has_price else cost,
        limits=limits,
        grouping=str(case.grouping),
        cvar_tail=case.tail,
        channels=channels,
        previous_input=0 * u if case.has_rates else None,
    )


def run(case, y=1.0, u=1.0, far=np.inf, readings=None):
    """Each step, with the reading it was given in plain units. ``readings`` are replayed."""
    problem, random = stated(case, y, u, far), np.random.default_rng(case.seed)
    y, u = y * np.ones(case.size), u * np.ones(case.size)
    clip = (-3 * u, 2.5 * u) if case.has_clip else None
    controller = drsls.RecedingHorizonController(problem, clip=clip, **case.options)
    plant, is_current, record = stated(case).plant, case.options["readings"] == "current", []
    state, measured, weather = np.zeros(plant.n_states), None, np.sin(np.arange(STEPS + 9.0))
    weather = weather[:, None][:, : plant.n_disturbances]
    applied = None
    for step in range(STEPS):
        event, noise = (
            {3: case.events[0], 6: case.events[1]}.get(step),
            random.normal(0, 0.02, case.size),
        )
        given = {"forecast": weather} if weather.size and not step else {}
        measured = plant.C @ state + noise if is_current else measured
        if readings is not None:
            measured = readings[step]
        elif event == "missed":
            measured = np.r_[np.nan, measured[1:]]
        if event == "limits":
            tighter = drsls.BoxLimits(output_max=0.9 * y, input_max=2 * u)
            controller.update(limits=[*problem.limits, tighter])
        elif event == "model":
            controller.update(problem=problem)
        elif event == "reference":
            given["reference"] = np.outer([1.2, 0.5, 2], y)
        if applied is not None:
            given["applied"] = applied * u
        taken = controller.step(None if measured is None else measured * y, **given)
        record.append(
            SimpleNamespace(
                step=taken,
                reading=measured,
                state=state,
                noise=noise,
                controller=controller.__copy__(),
                weather=weather[step:],
            )
        )
        acted = taken.input / u
        applied = 0.9 * acted if step == 2 and case.events[0] == "applied" else None
        acted = acted if applied is None else applied
        measured = plant.C @ state + plant.D @ acted + noise
        state = plant.A @ state + plant.B @ acted + plant.E @ weather[step] + plant.L @ noise
    return record


def broken_claims(case, record):
    """Run each guaranteed step's policy to its end on the true plant, under fresh noise."""
    plant, q, found = stated(case).plant, case.size, []
    is_current, steps = case.options["readings"] == "current", case.horizon + 1
    random, true = np.random.default_rng(case.seed), 1 + case.gain_error * case.true_share
    for index, now in enumerate(record):
        problem, taken = now.controller.problem, now.step
        table, previous = now.controller._task.table, problem.previous_input
        inputs = taken.input[None] if previous is None else np.array([previous, taken.input])
        if not (-3 - 1e-9 <= taken.input.min() <= taken.input.max() <= 4 + 1e-9):
            found.append(f"step {index} gives {taken.input}")
        if case.has_rates and np.diff(inputs, axis=0).min() < -1.5 - 1e-9:
            found.append(f"step {index} moves too fast")
        # With a load estimate the guarantee assumes more than this truth satisfies.
        if not taken.guaranteed or case.options["offset_free"]:
            continue
        phi_u, plan = now.controller._planner._running.solution.phi_u, taken.plan
        noise = case.samples[random.integers(len(case.samples), size=3000)].T.reshape(steps, q, -1)
        if is_current:
            noise = np.concatenate(
                [np.broadcast_to(now.noise[:, None], noise[:1].shape), noise[:-1]]
            )
        x = np.tile(now.state[:, None], 3000)
        model, errors, earlier = x.copy(), np.zeros((steps * q, 3000)), previous
        for t in range(steps):
            u = plan.inputs[t][:, None] + phi_u[t * q : t * q + q] @ errors
            v, e = (plant.E @ now.weather[t])[:, None], noise[t]
            y = plant.C @ x + true * plant.D @ u + e
            # The model that the policy holds has the planned mean, plus the inputs' deviations.
            apart = u - plan.inputs[t][:, None]
            model = model * (t > 0)
            errors[t * q : t * q + q] = (
                y - plan.outputs[t][:, None] - plant.C @ model - plant.D @ apart
            )
            x = plant.A @ x + true * plant.B @ u + v + plant.L @ e
            model = plant.A @ model + plant.B @ apart
            change = np.nan * u if earlier is None else u - np.reshape(earlier, (q, -1))
            values, earlier = table.rows @ np.nan_to_num(np.vstack([y, u, change])), u
            if case.has_clip and (u > 2.5 + 1e-6).mean(axis=1).max() > case.tail + 0.03:
                found.append(f"step {index}: the policy is clipped at {t}")
            for side, column in np.ndindex(2, len(values)):
                name = f"{table.name(problem.channels, side, t, column)} at step {t}"
                beyond = np.sort((values[column] - table.bounds[side, t, column]) * (2 * side - 1))
                # The CVaR, with four standard errors' allowance for the sampling.
                worst, error = (
                    beyond[-int(3000 * case.tail) :],
                    beyond.std() / np.sqrt(3000 * case.tail),
                )
                if worst.mean() > 4 * error + 1e-6 and name not in taken.out_of_reach:
                    found.append(f"step {index}: {name} has a CVaR of {worst.mean():.2g}")
    return found


def differences(record, other, y=1.0, u=1.0):
    found = []
    for index, (one, two) in enumerate(zip(record, other, strict=True)):
        claims = [
            (
                x.guaranteed,
                x.status == "recovery",
                x.left_calibration,
                x.missed,
                len(x.out_of_reach),
            )
            for x in (one.step, two.step)
        ]
        if claims[0] != claims[1]:
            found.append(f"step {index}: {claims[0]} against {claims[1]}")
        if np.abs(one.step.input - two.step.input / u).max() > 0.07:
            found.append(f"step {index}: inputs {one.step.input} against {two.step.input / u}")
    return found[:1]


def check_claims(seed):
    """What is wrong with this draw, by kind, and how many of its steps were guaranteed."""
    case, random = draw(seed), np.random.default_rng(seed)
    y, u = 10.0 ** random.uniform(-9, 9, (2, case.size))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drsls.DRSLSWarning)
        record = run(case)
        readings = [x.reading for x in record]
        rescaled = run(case, y, u, readings=readings)
        distant = run(case, far=10.0 ** random.uniform(8, 20), readings=readings)
    faults = {
        "false claim": broken_claims(case, record),
        "units": differences(record, rescaled, y, u),
        "far limit": differences(record, distant),
    }
    return {kind: x for kind, x in faults.items() if x}, sum(x.step.guaranteed for x in record)


def check_settling(seed, margins, steps=400):
    """Whether a loop on a hard plant "settles", is "warned" of, or "fails" in silence."""
    random = np.random.default_rng(seed)
    size, horizon = 1 + (random.random() < 0.25), int(random.integers(3, 31))
    A, B, C, L = random_plant(random, size, is_hard=True)
    # Half of the loops have input limits, at three times what the reference needs.
    needed = np.linalg.solve(C @ np.linalg.solve(np.eye(len(A)) - A, B), np.ones(size))
    most = 3 * np.abs(needed).max() if seed % 2 else np.inf
    problem = drsls.Problem(
        horizon=horizon,
        plant=drsls.Plant(A, B, C, L),
        initial=drsls.InitialState(0),
        samples=random.normal(0, 1e-3, (200, (horizon + 1) * size)),
        uncertainty=drsls.Uncertainty(),
        calibration=drsls.Calibration(kappa=0.1),
        cost=drsls.QuadraticCost(
            output_weights=1, output_reference=1, input_rate_weights=10 ** random.uniform(-3, 0)
        ),
        limits=drsls.BoxLimits(input_min=-most, input_max=most),
        grouping="each",
        cvar_tail=0.05,
    )
    readings = str(random.choice(["previous", "current"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = drsls.RecedingHorizonController(problem, margins=margins, readings=readings)
        loop = drsls.run_closed_loop(controller, steps=steps, seed=seed)
    late = slice(-steps // 4, None)
    if np.abs(loop.outputs[late] - 1).mean() < 0.05 and np.abs(loop.inputs[late]).max() < 100:
        return "settles, warned" if caught else "settles"
    return "warned" if caught else "fails"


def main(kind, count, first=0):
    totals = Counter()
    for seed in range(int(first), int(first) + int(count)):
        if kind == "claims":
            faults, guaranteed = check_claims(seed)
            totals.update({"guaranteed steps": guaranteed} | dict.fromkeys(faults, 1))
        else:
            faults = {
                x: y
                for x in ("certified", "adaptive")
                if (y := check_settling(seed, x)) != "settles"
            }
            totals.update(f"{x}: {y}" for x, y in faults.items())
        if faults:
            print(seed, faults, flush=True)
    print(f"{count} draws:", dict(totals))


if __name__ == "__main__":
    main(*sys.argv[1:])
