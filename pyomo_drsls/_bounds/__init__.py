"""The table of bounds. It imports none of them, so that the command line can list them at once."""

from typing import NamedTuple


class BoundEntry(NamedTuple):
    """What other code may ask of a bound, so that none has to test its name.

    Attributes:
        certificate: its NumPy class, as ``module:Class``.
        formulation: its Pyomo class, likewise.
        summary: its words in ``--help``.
        label: its name in a sentence or a table.
        uses_calibration: whether its margins come from the calibration, and not from the radii.
        tighter: a bound with the same assumptions and smaller margins, if there is one.
        fixed_solver: the default solver of fixed mode.
    """

    certificate: str
    formulation: str
    summary: str
    label: str = "this bound"
    uses_calibration: bool = False
    tighter: str | None = None
    fixed_solver: str = "auto"


def _classes(name: str) -> tuple[str, str]:
    folder, title = f"{__name__}.{name}", name.title()
    return f"{folder}.certificate:{title}Certificate", f"{folder}.formulation:{title}Formulation"


THEOREM, SHARP, CALIBRATED = "theorem", "sharp", "calibrated"
# A problem's default is the first of these that supports its cost and limits.
BOUNDS = {
    THEOREM: BoundEntry(
        *_classes(THEOREM),
        "the paper's Theorem 3",
        "Theorem 3",
        tighter=SHARP,
        fixed_solver="highs",
    ),
    SHARP: BoundEntry(*_classes(SHARP), "tighter, from the same radii", "sharp bound"),
    CALIBRATED: BoundEntry(
        *_classes(CALIBRATED),
        "from a calibration; for logs and quadratic costs",
        "calibrated bound",
        uses_calibration=True,
    ),
}
