"""Print the tables of docs/explanation/validation.md.

python calibration.py simulated [--logs 50] [--rows 300 1500] [--only oven unstable]
python calibration.py awkward [--logs 50]
python calibration.py measured FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import peers  # noqa: F401
from awkward_logs import KINDS, awkward_log
from simulated_logs import RIGS, Rig

import pyomo_drsls as drsls

HORIZON, TAIL, RUNS = 10, 0.05, 4_000
# On this many logs, a plan without feedback is designed too.
COMPARED = 10
# In the model's units, above where the log ends. The reference lies beyond the limit, which binds.
LIMIT, REFERENCE, INPUT_WEIGHT = 1.0, 1.2, 0.05

PLANTS = {
    "oven": RIGS["oven"],
    "spring": replace(RIGS["spring"], degrees_of_freedom=4),
    "delay": RIGS["delay"],
    "vessel": replace(RIGS["vessel"], degrees_of_freedom=4),
    "unstable": Rig(A=[[1.1]], B=[[0.5]], C=[[1]], L=[[0.8]]),
    "integrator": replace(RIGS["integrator"], degrees_of_freedom=4),
    "noisy": Rig(A=[[0.9]], B=[[0.3]], C=[[1]], L=[[0]], noise=0.1),
}
FEEDBACK = {"unstable": lambda y, t: -0.8 * y[t - 1]}

# The file, and its inputs, outputs and disturbances.
MEASURED = [
    ("daisy/dryer2.dat", [2, 3], [5, 6, 7], [4]),
    ("daisy/CD_player_arm.dat", [1, 2], [3, 4], []),
    ("daisy/heating_system.dat", [2], [3], []),
    ("daisy/winding.dat", [4, 5], [6, 7], [1, 2, 3]),
    ("buildings/house.csv", ["Thm"], ["yTi"], ["Ta", "Ps"]),
    ("buildings/canteen.csv", ["Ph"], ["Ti"], ["Ta"]),
    ("tclab_mimo/random_steps_3s.txt", [2, 3], [4, 5], []),
    ("tclab_mimo/steps_1s.txt", [2, 3], [4, 5], []),
    *(
        (f"tclab_repeats/validation_experiment_env_2_sin_5_50_run_{x}.csv", "Q1", ["T1", "T2"], [])
        for x in (1, 2, 3)
    ),
]


def closed_loop(rig, policy, random):
    """Outputs and inputs, runs × steps × channels in the model's units, from the log's end."""
    steps = policy.horizon + 1
    state, noise = np.tile(rig.last_state, (RUNS, 1)), rig.innovations(random, RUNS, steps)
    y, u = np.zeros((RUNS, steps, rig.q)), np.zeros((RUNS, steps, rig.m))
    for t in range(steps):
        shown = (rig.output_offset + rig.output_unit * y).reshape(RUNS, -1)
        rows = slice(t * rig.m, (t + 1) * rig.m)
        u[:, t] = (shown @ policy.K[rows].T + policy.p[rows] - rig.input_offset) / rig.input_unit
        y[:, t] = state @ rig.C.T + u[:, t] @ rig.D.T + noise[:, t]
        state = state @ rig.A.T + u[:, t] @ rig.B.T + noise[:, t] @ rig.L.T
    return y, u


def trial(name, rows, seed):
    """What a design with feedback, and one without, did on the true plant; None for no design."""
    rig, random = PLANTS[name], np.random.default_rng([seed, rows])
    test = random.uniform(-1, 1, (rows, rig.m)).repeat(3, axis=0)[:rows]
    test[-20:] = 0
    log = rig.log(rows, seed, inputs=test, feedback=FEEDBACK.get(name))
    start = rig.C @ rig.last_state
    problem = drsls.identify(log, horizon=HORIZON).problem.replace(
        cost=drsls.QuadraticCost(
            output_weights=1 / rig.output_unit**2,
            input_weights=INPUT_WEIGHT / rig.input_unit**2,
            output_reference=rig.output_offset + rig.output_unit * (start + REFERENCE),
            input_reference=rig.input_offset,
        ),
        limits=drsls.BoxLimits(output_max=rig.output_offset + rig.output_unit * (start + LIMIT)),
        grouping="each",
        cvar_tail=TAIL,
    )
    outcomes = []
    for feedback in (drsls.Feedback(), drsls.Feedback(memory=0))[: 1 + (seed < COMPARED)]:
        found = drsls.solve_joint(problem.replace(feedback=feedback), bound="calibrated")
        if found.policy is None:
            outcomes.append(None)
            continue
        y, u = closed_loop(rig, found.policy, np.random.default_rng([seed, rows, 1]))
        y -= start
        cost = (((y - REFERENCE) ** 2).sum() + INPUT_WEIGHT * (u**2).sum()) / RUNS
        mean = y.mean(axis=0)
        needed = np.sort(y, axis=0)[-round(TAIL * RUNS) :].mean(axis=0) - mean
        values = np.reshape([limit.value for limit in found.guarantee.limits], mean.shape)
        binding = values > -1e-3
        outcomes.append(
            {
                "broken": (y > LIMIT).mean(axis=0).max(),
                "cost": cost,
                "bound": found.objective,
                "kept": np.median(((LIMIT - mean) / needed)[binding]) if binding.any() else np.nan,
            }
        )
    return (*outcomes, None)[:2]


def simulated(arguments):
    print(
        "| Plant | Rows | Limit held | Worst share of runs | Cost under bound | True over bound "
        "| Kept over needed | Feedback saves: bound, true |\n" + "|---" * 8 + "|"
    )
    for name in arguments.only:
        for rows in arguments.rows:
            trials = [trial(name, rows, seed) for seed in range(arguments.logs)]
            designs = [closed for closed, _ in trials if closed]
            broken, cost, bound, kept = np.array([list(x.values()) for x in designs]).T
            savings = [
                np.median([1 - x[key] / y[key] for x, y in trials if x and y])
                for key in ("bound", "cost")
            ]
            print(
                f"| {name} | {rows:,} | {np.sum(broken <= TAIL)} of {len(trials)} "
                f"| {broken.max():.1%} | {np.sum(cost <= bound)} | {np.median(cost / bound):.2f} "
                f"| {np.median(kept):.2f} | {savings[0]:.0%}, {savings[1]:.0%} |",
                flush=True,
            )


def on_last_third(log):
    """The backtest of a fit to the first two thirds."""

    def part(rows):
        return drsls.Log(log.inputs[rows], log.outputs[rows], disturbances=log.disturbances[rows])

    split = 2 * len(log) // 3
    found = drsls.identify(part(slice(split)), horizon=HORIZON)
    return drsls.backtest(found.problem, part(slice(split - found.past_horizon, None)), TAIL)


def outside(tried):
    """The share of all rows that passed the band, on the worst side of the worst output."""
    return max(tried.above.mean(axis=0).max(), tried.below.mean(axis=0).max())


def over_need(tried):
    return np.median(tried.width / tried.needed_width)


def awkward(arguments):
    print("| Kind of log | Band held | Outside, worst log | Band over need |\n" + "|---" * 4 + "|")
    for kind in KINDS:
        tried = [on_last_third(awkward_log(kind, seed)) for seed in range(arguments.logs)]
        shares = np.array([outside(x) for x in tried])
        print(
            f"| {kind.__name__.replace('_', ' ')} | {np.sum(shares <= TAIL)} of {len(tried)} "
            f"| {shares.max():.1%} | {np.median([over_need(x) for x in tried]):.2f} |",
            flush=True,
        )


def measured(arguments):
    print(
        "| Log | Rows | Outside: worst output, worst step | Band over need "
        "| Half width at steps 0 and 10 |\n" + "|---" * 5 + "|"
    )
    for file, inputs, outputs, disturbances in MEASURED:
        path = arguments.folder / file
        log = drsls.read_log(path, inputs=inputs, outputs=outputs, disturbances=disturbances)
        tried = on_last_third(log)
        worst_step = max(tried.above.max(), tried.below.max())
        widths = "; ".join(f"{a:.2g}, {b:.2g}" for a, b in tried.width[[0, -1]].T / 2)
        print(
            f"| {path.stem} | {len(log):,} | {outside(tried):.1%}, {worst_step:.1%} "
            f"| {over_need(tried):.2f} | {widths} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    study = commands.add_parser("simulated")
    study.add_argument("--logs", type=int, default=50)
    study.add_argument("--rows", type=int, nargs="+", default=[300, 1500])
    study.add_argument("--only", nargs="+", choices=PLANTS, default=list(PLANTS))
    study.set_defaults(run=simulated)
    hard = commands.add_parser("awkward")
    hard.add_argument("--logs", type=int, default=50)
    hard.set_defaults(run=awkward)
    logs = commands.add_parser("measured")
    logs.add_argument("folder", type=Path, help="with the public logs that the docs credit")
    logs.set_defaults(run=measured)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
