"""Random state-space loops, and a simulation of them that shares nothing with the package."""

import numpy as np

import pyomo_drsls as drsls


def random_loop(seed, *, past=False, units=True, samples=6):
    """A problem with m ≠ q and D ≠ 0, and a causal policy that no optimiser chose."""
    rng = np.random.default_rng(seed)
    n, horizon = rng.integers(1, 5), int(rng.integers(2, 7))
    q, m = rng.choice([1, 2, 3], 2, replace=False)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 0.8 if past else 1.2) / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (0.5 * rng.normal(size=shape) for shape in ((n, m), (q, n), (q, m)))
    L = rng.normal(size=(n, q)) * (0.02 if past else 0.3)
    channels = drsls.Channels()
    if units:
        channels = drsls.Channels(
            output_offset=rng.normal(size=q),
            input_offset=rng.normal(size=m),
            output_scale=rng.uniform(0.3, 3, q),
            input_scale=rng.uniform(0.3, 3, m),
        )
    initial = drsls.InitialState(rng.normal(size=n))
    if past:
        initial = drsls.PastWindow(rng.normal(size=(6, m)), rng.normal(size=(6, q)))
    problem = drsls.Problem(
        horizon=horizon,
        plant=drsls.Plant(A, B, C, L, D),
        initial=initial,
        samples=0.2 * rng.normal(size=(samples, horizon + 1, q)),
        uncertainty=drsls.Uncertainty(0.02, 0.03, 0.04, 0.05),
        cost=drsls.NormCost(output_weights=1.0, input_weights=0.1),
        limits=drsls.BoxLimits(output_max=1.0, input_min=-1.0),
        channels=channels,
    )
    causal = np.kron(np.tri(horizon + 1, k=-1), np.ones((m, q)))
    K = 0.2 * causal * rng.normal(size=causal.shape)
    return problem, drsls.Policy(K, rng.normal(size=len(K)), horizon)


def moved(plant, rng, size):
    """The plant with noise of this size on every matrix."""
    matrices = (getattr(plant, key) for key in "ABCLD")
    return drsls.Plant(*(x + size * rng.normal(size=x.shape) for x in matrices))


def first_state(problem, plant):
    """The stated state, or the paper's sum Σ Ψₖᵘ u(−k) + Ψₖʸ y(−k)."""
    if isinstance(problem.initial, drsls.InitialState):
        return problem.initial.state
    inputs = problem.initial.inputs - problem.channels.input_offset
    outputs = problem.initial.outputs - problem.channels.output_offset
    return sum(
        np.linalg.matrix_power(plant.A - plant.L @ plant.C, k - 1)
        @ ((plant.B - plant.L @ plant.D) @ inputs[-k] + plant.L @ outputs[-k])
        for k in range(1, len(inputs) + 1)
    )


def step_through(problem, policy, plant, on_output, on_state=None, state=None):
    """One run (y, u) in the signals' own units, from the state equations."""
    q, m, channels = problem.n_outputs, problem.n_inputs, problem.channels
    x = first_state(problem, plant) if state is None else state
    outputs, inputs = [], []
    for t, noise in enumerate(np.reshape(on_output, (-1, q))):
        u = policy.p[t * m : (t + 1) * m].copy()
        for k, y in enumerate(outputs):
            u += policy.K[t * m : (t + 1) * m, k * q : (k + 1) * q] @ y
        inputs.append(u)
        u = u - channels.input_offset
        outputs.append(plant.C @ x + plant.D @ u + noise + channels.output_offset)
        x = plant.A @ x + plant.B @ u + (plant.L @ noise if on_state is None else on_state[t])
    return np.concatenate(outputs + inputs)


def units_of(problem):
    """The offset and the scale of each entry of (y, u)."""
    channels, steps = problem.channels, problem.horizon + 1
    return (
        np.r_[np.tile(channels.output_offset, steps), np.tile(channels.input_offset, steps)],
        np.r_[np.tile(channels.output_scale, steps), np.tile(channels.input_scale, steps)],
    )


def error_norms(problem, plant):
    """‖Δ‖, ‖Θ̃‖ and ‖ỹ₀‖ in scaled units."""
    if isinstance(plant, drsls.Plant):
        plant = plant.stacked(problem.horizon, first_state(problem, plant))
    nominal = problem.stacked
    on_y, on_u = np.split(units_of(problem)[1], [len(nominal.G)])
    return np.array(
        [
            np.linalg.norm((plant.G - nominal.G) * on_u / on_y[:, None], 1),
            np.linalg.norm((plant.Theta - nominal.Theta) * on_y / on_y[:, None], 1),
            np.linalg.norm((plant.y0 - nominal.y0) / on_y, 1),
        ]
    )


def predicted(problem, responses, stacked):
    """Φw + φ for each sample, one a row, in the signals' own units."""
    offset, scale = units_of(problem)
    w = (stacked.y0 + problem.samples @ stacked.Theta.T) / scale[: len(stacked.y0)]
    return offset + scale * (w @ responses.phi.T + responses.bias)


def within_kappa(problem, rng):
    """Two copies of each sample, moved by κ on average: that coupling proves Assumption 3."""
    copies = np.tile(problem.samples, (2, 1))
    moves = rng.normal(size=copies.shape) * (rng.random(copies.shape) < 0.3)
    moves[0, 0] = 1.0
    moves *= problem.uncertainty.kappa / np.abs(moves).sum(axis=1).mean()
    return copies + moves * units_of(problem)[1][: copies.shape[1]]
