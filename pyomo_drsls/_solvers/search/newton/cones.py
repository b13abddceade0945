"""The two cones of the interior-point method, with Nesterov–Todd scaling.

The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
Each cone owns a span of the slack vector s and of the multipliers z. A Newton step has
Δz = target − Ω Δs.
"""

import math

import numpy as np

from ...._problem.arrays import Array


class Orthant:
    """s ≥ 0, where Ω = diag(z / s). On the central path, sᵢzᵢ is in proportion to ``weights``."""

    def __init__(self, weights: Array) -> None:
        self.span, self.weights = slice(len(weights)), weights

    def scale(self, s: Array, z: Array) -> None:
        self._s, self._z = s[self.span], z[self.span]
        self.omega = self._z / self._s

    def weigh(self, change: Array, out: Array) -> None:
        np.multiply(self.omega, change[self.span], out=out[self.span])

    def target(self, centre: float, ds: Array, dz: Array, out: Array) -> None:
        span = self.span
        out[span] = (centre * self.weights - ds[span] * dz[span]) / self._s - self._z

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[float, float]:
        """One over the longest primal and dual step lengths that stay in the cone."""
        return -(ds[self.span] / self._s).min(), -(dz[self.span] / self._z).min()

    def centre(self, s: Array, z: Array, room: float, mean: float) -> None:
        """Move s inside by ``room``, and set z onto the central path at ``mean``."""
        s[self.span] = np.maximum(s[self.span], room)
        z[self.span] = mean * self.weights / s[self.span]

    def clip_dual(self, z: Array) -> None:
        """Raise z in place until it lies in the cone."""
        np.maximum(z[self.span], 0.0, out=z[self.span])


class Lorentz:
    """s[:, 0] ≥ ‖s[:, 1:]‖ on an array of three axes, where Ω = weight·(2uuᵀ − J)."""

    def __init__(self, start: int, shape: tuple[int, int, int]) -> None:
        self.span, self.shape = slice(start, start + math.prod(shape)), shape
        self._signs = np.where(np.arange(shape[1]), -1.0, 1.0)[:, None]

    def view(self, vector: Array) -> Array:
        return vector[self.span].reshape(self.shape)

    def scale(self, s: Array, z: Array) -> None:
        own, self._z = self.view(s), self.view(z)
        self._roots = [np.sqrt(_determinant(x)) for x in (own, self._z)]
        unit_s, unit_z = self._units = own / self._roots[0], self._z / self._roots[1]
        self.u = (self._signs * unit_s + unit_z) / np.sqrt(2 + 2 * _dot(unit_s, unit_z))
        self.weight = self._roots[1] / self._roots[0]

    def weigh(self, change: Array, out: Array) -> None:
        x = self.view(change)
        self.view(out)[:] = self.weight * (2 * _dot(self.u, x) * self.u - self._signs * x)

    def target(self, centre: float, ds: Array, dz: Array, out: Array) -> None:
        w, root = self._signs * self.u, np.sqrt(self.weight)
        middle = _boost(w, self._z) / root
        first, second = _boost(self.u, self.view(ds)), _boost(w, self.view(dz))
        wanted = -(first[:, :1] * second + second[:, :1] * first)
        wanted[:, :1] = centre - _dot(first, second)
        head = _dot(self._signs * middle, wanted) / (self._roots[0] * self._roots[1])
        quotient = (wanted - head * middle) / middle[:, :1]
        quotient[:, :1] = head
        self.view(out)[:] = root * _boost(self.u, quotient) - self._z

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[float, float]:
        primal, dual = (
            _boost(self._signs * unit, self.view(step)) / root
            for unit, root, step in zip(self._units, self._roots, (ds, dz), strict=True)
        )
        on_s, on_z = (float((_length(x) - x[:, :1]).max()) for x in (primal, dual))
        return on_s, on_z

    def centre(self, s: Array, z: Array, room: float, mean: float) -> None:
        own = self.view(s)
        own[:, :1] = np.maximum(own[:, :1], _length(own) + room)
        self.view(z)[:] = mean * self._signs * own / _determinant(own)

    def clip_dual(self, z: Array) -> None:
        own = self.view(z)
        own[:, :1] = np.maximum(own[:, :1], _length(own))


def _dot(one: Array, other: Array) -> Array:
    return np.einsum("krn,krn->kn", one, other)[:, None]


def _length(x: Array) -> Array:
    return np.sqrt(_dot(x[:, 1:], x[:, 1:]))


def _determinant(x: Array) -> Array:
    length = _length(x)
    return (x[:, :1] - length) * (x[:, :1] + length)


def _boost(w: Array, x: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0) to the unit vector w, applied to x."""
    inner = _dot(w[:, 1:], x[:, 1:])
    moved = x + (x[:, :1] + inner / (1 + w[:, :1])) * w
    moved[:, :1] = w[:, :1] * x[:, :1] + inner
    return moved
