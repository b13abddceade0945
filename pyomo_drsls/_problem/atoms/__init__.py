"""The kinds of atom. A new one is a file of its own and an entry in ``ATOMS``."""

from __future__ import annotations

from ..arrays import as_choice
from .atom import Atom, EpigraphWriter
from .maximum import Maximum
from .norm1 import Norm1
from .norm2 import Norm2
from .square import Square

__all__ = ["ATOMS", "Atom", "EpigraphWriter", "Maximum", "Norm1", "Norm2", "Square", "atom_class"]

ATOMS: dict[str, type[Atom]] = {atom.kind: atom for atom in (Norm1, Norm2, Maximum, Square)}


def atom_class(kind: str) -> type[Atom]:
    """The class of the atoms of one kind; an unknown kind is an error."""
    return ATOMS[as_choice(kind, "kind", tuple(ATOMS))]
