"""The default grid: refined from coarse to fine, and scaled to the problem."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from .._model.formulation import Axis
from .._model.model import checked_settings
from .._solvers.compiler import Compiled
from .persistent_model import Checked
from .result import GridPoint

Settings = dict[str, float]
Values = Mapping[str, Sequence[float]]
Position = tuple[float, ...]

_REFINEMENTS = 3
# The best point may move this often at one spacing, also past the coarse grid's edge.
_MOST_MOVES = 8


class Grid:
    """Every combination of the ``given`` values, with the default axis for any other tunable.

    ``common`` has the tunables that are the same at every point.
    """

    def __init__(self, compiled: Compiled, given: Values) -> None:
        metadata = compiled.metadata
        given = {**checked_settings(metadata.bound, **compiled.fixed_tunables), **given}
        self.common = {name: listed[0] for name, listed in given.items() if len(listed) == 1}
        defaults = metadata.formulation.grid(metadata.scaled)
        left = {name: default for name, default in defaults.items() if name not in given}
        self._axes = {name: x for name, x in left.items() if isinstance(x, Axis)}
        single = {name: [x] for name, x in left.items() if not isinstance(x, Axis)}
        self._given, self.is_default = single | dict(given), bool(self._axes)

    def coarse(self) -> list[Settings]:
        inside = [x for x in map(self._settings, self._coarse_positions()) if x is not None]
        points = [given | settings for given in self._combinations() for settings in inside]
        # No feedback at all, which logarithmic axes never reach.
        edge = {name: axis.least for name, axis in self._axes.items()}
        return [given | edge for given in self._combinations() if edge] + points

    def refine(self, merit: Callable[[Settings], float]) -> None:
        """Ask ``merit`` for ever closer neighbours of the best point. It should cache answers."""
        if not self._axes:
            return

        def score(given: Settings, position: Position) -> float:
            settings = self._settings(position)
            return math.inf if settings is None else merit(given | settings)

        candidates = itertools.product(self._combinations(), self._coarse_positions())
        given, best = min(candidates, key=lambda candidate: score(*candidate))
        for level in range(1, _REFINEMENTS + 1):
            for _ in range(_MOST_MOVES):
                value = score(given, best)
                if value == math.inf:
                    return
                around = itertools.product(*((x - 0.5**level, x, x + 0.5**level) for x in best))
                moved = min(around, key=lambda position: score(given, position))
                gain = value - score(given, moved)
                best = moved if gain > 0 else best
                if gain <= 1e-3 * abs(value):
                    break

    def _combinations(self) -> Iterator[Settings]:
        for values in itertools.product(*self._given.values()):
            yield dict(zip(self._given, values, strict=True))

    def _coarse_positions(self) -> Iterator[Position]:
        return itertools.product(*(range(axis.count) for axis in self._axes.values()))

    def _settings(self, position: Position) -> Settings | None:
        axes = self._axes.items()
        settings = {name: axis.value(x) for (name, axis), x in zip(axes, position, strict=True)}
        return settings if all(settings[name] < axis.limit for name, axis in axes) else None


def grid_point(settings: Settings, status: str, best: Checked | None) -> GridPoint:
    rho, sigma, delta = map(settings.get, ("rho", "sigma", "delta"))
    return GridPoint(rho, sigma, delta, status, None if best is None else best.guarantee.cost)
