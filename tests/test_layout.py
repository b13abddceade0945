"""Rules of the source's layout that import-linter cannot state."""

import ast
import graphlib
from pathlib import Path

import pyomo_drsls
from pyomo_drsls._bounds import BOUNDS

ROOT = Path(pyomo_drsls.__file__).parent
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def at_run_time(node):
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)):
            yield child
            yield from at_run_time(child)


def imported(module):
    """Imports inside functions count too."""
    for node in at_run_time(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = module[: -node.level] + tuple(node.module.split(".") if node.module else ())
            for name in node.names:
                places = ((*base, name.name), base, (*base, "__init__"))
                yield next(place for place in places if place in TREES)


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imported(module)) - {module} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def branches_on_bounds(tree):
    names = {*map(repr, BOUNDS), *map(str.upper, BOUNDS)}
    for node in ast.walk(tree):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        sides += [node.value] if isinstance(node, ast.MatchValue) else []
        if any(ast.unparse(x) in names for side in sides for x in getattr(side, "elts", [side])):
            yield node.lineno


def test_no_code_branches_on_the_name_of_a_bound():
    sample = "a = b == 'sharp'\nc = b in (CALIBRATED, d)\ne = f(b, 'sharp') > 0"
    assert list(branches_on_bounds(ast.parse(sample))) == [1, 2]
    found = {"/".join(module): list(branches_on_bounds(tree)) for module, tree in TREES.items()}
    assert {module: lines for module, lines in found.items() if lines} == {}
