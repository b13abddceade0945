"""Estimates of a model's size, made before it is built."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .metadata import ModelMetadata

# Pyomo and the compiled copies take about 250 bytes a coefficient, so this is about 5 GB.
MAX_COEFFICIENTS = 20_000_000


def check_model_size(metadata: ModelMetadata) -> None:
    scaled = metadata.scaled
    steps, q, m = scaled.layout.steps, scaled.layout.n_outputs, scaled.layout.n_inputs
    core = 2.0 * np.count_nonzero(scaled.G, axis=0) @ scaled.feedback_mask.sum(axis=1)
    core += metadata.formulation.count_coefficients(scaled)
    if core > MAX_COEFFICIENTS:
        raise InputError(
            f"the closed-loop maps would need about {core:,.0f} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}; shorten the horizon or use fewer channels",
            "horizon",
        )
    if not metadata.is_extensive:
        return
    atoms = [atom for function in scaled.functions for atom in function.atoms]
    per_sample = steps**2 * q * m + sum(
        2 * np.count_nonzero(atom.matrix) + 3 * len(atom.matrix) for atom in atoms
    )
    total = core + len(scaled.samples) * per_sample
    if total > MAX_COEFFICIENTS:
        raise InputError(
            f"written out for every sample, the model would have about {total:,.0f} coefficients, "
            f"and the limit is {MAX_COEFFICIENTS:,}; use fewer samples, or solve the problem with "
            "the default highs solver, which does not write them out",
            "samples",
        )
