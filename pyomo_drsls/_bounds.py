"""The table of bounds. It imports none of them, so that the command line can list them at once."""

from __future__ import annotations

from typing import NamedTuple


class BoundEntry(NamedTuple):
    """A bound's two classes, each as ``module:Class``, and its words in ``--help``."""

    certificate: str
    formulation: str
    summary: str


def _own(name: str, summary: str) -> BoundEntry:
    return BoundEntry(
        f"pyomo_drsls._theory.certificates.{name}:{name.title()}Certificate",
        f"pyomo_drsls._formulation.bounds.{name}:{name.title()}Formulation",
        summary,
    )


# A problem's default is the first of these that can price it.
BOUNDS = {
    "theorem": _own("theorem", "the paper's Theorem 3"),
    "sharp": _own("sharp", "tighter, from the same radii"),
    "calibrated": _own("calibrated", "from a calibration; for logs and quadratic costs"),
}
