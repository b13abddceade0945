"""A script that turns a .mat file on stdin into a line of JSON and .npy arrays on stdout.

SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
"""

import io
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, matlab


def leaves(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each array of numbers or of text under ``value``, or the class of what is neither."""
    if isinstance(value, matlab.MatlabOpaque):
        # The third field, or "_Class" in newer SciPy, is the name of the class.
        record = value.ravel()[0]
        name = record["_Class" if "_Class" in (value.dtype.names or ()) else "s2"]
        yield path, name.decode("latin-1") if isinstance(name, bytes) else str(name)
    elif isinstance(value, matlab.MatlabObject | matlab.MatlabFunction):
        yield path, getattr(value, "classname", "function")
    elif sparse.issparse(value):
        yield path, value
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from leaves(f"{path}.{field}", value.ravel()[0][field])
    elif value.dtype.names:
        yield from records(path, value.ravel(order="F"))
    elif value.dtype.hasobject:
        cells = column(value.ravel()) if value.size in value.shape else None
        yield path, "cell" if cells is None else cells
    else:
        yield path, value


def records(path: str, structs: np.ndarray) -> Iterator[tuple[str, Any]]:
    """A struct for each row, as from table2struct, or one for each signal, as from Simulink."""
    fields = {field: column(structs[field]) for field in structs.dtype.names or ()}
    if any(x is None for x in fields.values()) and len(structs) <= 1_000:
        for index in range(len(structs)):
            yield from leaves(f"{path}({index + 1})", structs[index : index + 1])
    else:
        yield from ((f"{path}.{x}", "cell" if fields[x] is None else fields[x]) for x in fields)


def column(cells: np.ndarray) -> np.ndarray | None:
    """Cells that each hold one number, or each one text. An empty one is a missing value."""
    if not all(type(x) is np.ndarray and x.size <= 1 for x in cells):
        return None
    kinds = {x.dtype.kind for x in cells if x.size}
    if kinds != {"U"} and not kinds <= set("biuf"):
        return None
    return np.array([x.item() if x.size else "" if "U" in kinds else np.nan for x in cells])


def with_labels(found: dict[str, Any]) -> dict[str, Any]:
    """Simulink keeps a signal's name beside its values."""
    named = {}
    for path, value in found.items():
        parent, _, field = path.rpartition(".")
        label = found.get(f"{parent}.label") if field == "values" else None
        if isinstance(label, np.ndarray) and label.dtype.kind == "U" and label.size == 1:
            path = f"{parent}.{label.item().strip('<>')}"
        named[path] = value
    return named


def main(max_values: int) -> None:
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()))
    names = [name for name in variables if not name.startswith("__")]
    found = with_labels(dict(leaf for name in names for leaf in leaves(name, variables[name])))
    if sum(math.prod(getattr(x, "shape", ())) for x in found.values()) > max_values:
        # A sparse matrix is small in the file, and is seldom the table that is wanted.
        found |= {path: "sparse, too large" for path, x in found.items() if sparse.issparse(x)}
    unread = {path: kind for path, kind in found.items() if isinstance(kind, str)}
    arrays = {path: array for path, array in found.items() if path not in unread}
    values = sum(math.prod(array.shape) for array in arrays.values())
    output = io.BytesIO()
    output.write(json.dumps({"arrays": list(arrays), "unread": unread, "values": values}).encode())
    output.write(b"\n")
    for array in arrays.values() if values <= max_values else ():
        if sparse.issparse(array):
            array = array.tocsc()
            array.check_format(full_check=True)
            array = array.toarray()
        np.save(output, array, allow_pickle=False)
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    main(int(sys.argv[1]))
