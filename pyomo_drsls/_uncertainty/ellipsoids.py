"""Small ellipsoids, centred on zero, around sets of row vectors θ.

An ellipsoid is a matrix S, and it contains θ if |θz| ≤ ‖Sz‖₂ for every z. Its size is the sum of
squares of S, which is the mean of ‖Sz‖₂² over directions z, and so of the squared margin. The
volume would be a poor measure: it widens the longest axis to thin one that is already negligible.
"""

from __future__ import annotations

import numpy as np

from .._problem.arrays import Array

# A direction this far below the longest one is rounding.
_NEGLIGIBLE = 1e-12
_SIZE_GAP = 0.01
_MOST_STEPS = 300


def around_points(points: Array) -> Array:
    """An ellipsoid that contains each row of ``points``, usually within 1% of the least size.

    For any weights λ that sum to 1, the least size is at least (tr P)², where P² = Σ λⱼθⱼᵀθⱼ. The
    best λ attains that with SᵀS = P tr P, and each step moves weight to the points that stick out.
    Whatever λ is reached, P is then widened until it contains them all.
    """
    used = points.any(axis=0)
    if not used.any():
        return np.zeros((0, points.shape[1]))
    _, lengths, basis = np.linalg.svd(points[:, used], full_matrices=False)
    basis = basis[lengths > _NEGLIGIBLE * lengths[0]]
    coordinates = points[:, used] @ basis.T
    weights = np.full(len(points), 1 / len(points))
    for _ in range(_MOST_STEPS):
        _, roots, axes = np.linalg.svd(np.sqrt(weights)[:, None] * coordinates, full_matrices=False)
        roots = np.maximum(roots, _NEGLIGIBLE * roots[0])
        extent = (np.square(coordinates @ axes.T) / roots).sum(axis=1)
        if extent.max() <= (1 + _SIZE_GAP) * roots.sum():
            break
        weights = weights * np.square(extent / extent.max())
        weights = np.maximum(weights / weights.sum(), _NEGLIGIBLE)
    ellipsoid = np.zeros((len(basis), points.shape[1]))
    ellipsoid[:, used] = np.sqrt(extent.max() * roots)[:, None] * axes @ basis
    return ellipsoid


def around_sums(generators: Array) -> Array:
    """An ellipsoid that contains Σ ξⱼgⱼ for the rows gⱼ of ``generators`` and all |ξⱼ| ≤ 1.

    By Cauchy and Schwarz, (Σ |gⱼz|)² ≤ (Σ ‖gⱼ‖) Σ (gⱼz)² / ‖gⱼ‖.
    """
    used, lengths = generators.any(axis=0), np.linalg.norm(generators, axis=1)
    if not lengths.any():
        return np.zeros((0, generators.shape[1]))
    rows = generators[lengths > 0] * np.sqrt(lengths.sum() / lengths[lengths > 0])[:, None]
    triangle = np.linalg.qr(rows[:, used], mode="r")
    ellipsoid = np.zeros((len(triangle), generators.shape[1]))
    ellipsoid[:, used] = triangle
    return ellipsoid
