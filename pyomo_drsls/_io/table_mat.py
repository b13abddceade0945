"""MATLAB files: which variables and fields make up the table."""

from __future__ import annotations

import io
import json
import math
import re
import struct
import subprocess
import sys
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import InputError
from .cells import name_key
from .reading import MAX_FILE_BYTES
from .table_binary import check_unpacked_size, decoding, with_time_first
from .table_text import MAX_VALUES, check_table_size

_HEADER_BYTES = 128
_COMPRESSED = 15
_OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 3, 5, 16, 17
# For each class that only MATLAB can open, the command that saves it in a readable form.
_CONVERSIONS = {
    "timetable": "writetimetable({0}, 'log.csv')",
    "table": "writetable({0}, 'log.csv')",
    "timeseries": "t = {0}.Time; y = {0}.Data; save('log.mat', 't', 'y', '-v7')",
    "iddata": "u = {0}.InputData; y = {0}.OutputData; save('log.mat', 'u', 'y', '-v7')",
    "Dataset": "writetimetable(extractTimetable({0}), 'log.csv')",
    "SimulationOutput": "writetimetable(extractTimetable({0}.logsout), 'log.csv')",
    "datetime": "{0} = posixtime({0}); save('log.mat', '-v7')",
    "duration": "{0} = seconds({0}); save('log.mat', '-v7')",
    "string": "{0} = cellstr({0}); save('log.mat', '-v7')",
    "categorical": "{0} = cellstr({0}); save('log.mat', '-v7')",
    "cell": "{0} = cell2mat({0}); save('log.mat', '-v7')",
}
_ANY_CONVERSION = "x = <its numbers>; save('log.mat', 'x', '-v7')"


@dataclass(frozen=True)
class Workspace:
    """Arrays by their paths, such as ``run.y``, or one under "", and the class of all else."""

    arrays: dict[str, np.ndarray]
    unread: dict[str, str]
    transposed: Sequence[str] = ()

    @property
    def remark(self) -> str:
        """What cannot be read, and the command that mends the first of it."""
        if not self.unread:
            return ""
        listed = ", ".join(f"{x!r} ({kind})" for x, kind in list(self.unread.items())[:5])
        order = list(_CONVERSIONS)
        known = [(order.index(kind), name) for name, kind in self.unread.items() if kind in order]
        name = min(known)[1] if known else ""
        command = _CONVERSIONS[self.unread[name]].format(name) if known else _ANY_CONVERSION
        return f"{listed} can be read only by MATLAB; there, run {command}"


def read_mat(data: bytes, wanted: str | None, columns: Sequence[str], max_rows: int) -> Workspace:
    """The variable or field named ``wanted``, or else those that are as long as the ``columns``."""
    from scipy.io.matlab import matfile_version

    with decoding("a .mat file"):
        version = matfile_version(io.BytesIO(data))[0]
        if version == 2:
            raise InputError(
                "expected a .mat file up to version 7, got 7.3; save it with -v7, as in "
                "save('log.mat', '-v7')"
            )
        unread: dict[str, str] = {}
        if version == 1:
            data, unread = _without_objects(data, wanted)
        found = _load(data)
    arrays, turned = with_time_first(found.arrays) if columns else (found.arrays, [])
    found = Workspace(arrays, unread | found.unread)
    arrays = _choose(found, wanted, columns)
    sizes = [array.size for array in arrays.values()]
    check_table_size(max(map(len, arrays.values())), sum(sizes), max_rows)
    return Workspace(arrays, found.unread, [x for x in turned if x in arrays or "" in arrays])


def _choose(found: Workspace, wanted: str | None, columns: Sequence[str]) -> dict[str, np.ndarray]:
    arrays = {name: x for name, x in found.arrays.items() if x.size}
    if wanted:
        within = re.compile(rf"(^|\.){re.escape(wanted)}($|[.(])")
        named = {name: x for name, x in arrays.items() if within.search(name)}
        if named:
            arrays, wanted = ({wanted: named[wanted]} if wanted in named else named), None
        elif columns:
            raise _refusal(f"a variable named {wanted}", found, arrays)
    arrays = {name: x for name, x in arrays.items() if x.size > 1} or arrays
    numbers = {name: x for name, x in arrays.items() if x.dtype.kind != "U"}
    if not numbers:
        raise _refusal("a matrix of numbers", found, {})
    whole = [name for column in columns for name in _named(column, numbers)]
    # The second column of a matrix y is y2.
    in_part = [name for column in columns for name in _named(column, numbers, r"\d+")]
    asked = whole or in_part
    if any("." not in name for name in numbers) and all("." not in x for x in whole + in_part):
        # Beside plain variables, a struct holds settings unless it is asked for.
        arrays, numbers = ({x: y for x, y in z.items() if "." not in x} for z in (arrays, numbers))
    if len(numbers) == 1 and not asked:
        return _with_headings(next(iter(numbers.values())), arrays)
    arrays = {name: _time_first(x) for name, x in arrays.items()}
    lengths = {len(arrays[name]) for name in asked or numbers}
    if len(lengths) > 1 or wanted not in (None, "past"):
        choice = f"one named {wanted}" if wanted else "several of equal length"
        candidates = {name: numbers[name] for name in asked or numbers}
        raise _refusal(f"one variable, or {choice}", found, candidates)
    (rows,) = lengths
    # Among the signals of a log, a matrix with a column per instant is one too.
    fitting = {name: x for name, x in arrays.items() if len(x) == rows or x.shape[1:] == (rows,)}
    return {name: x if len(x) == rows else x.T for name, x in fitting.items()}


def _with_headings(matrix: np.ndarray, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One matrix, by the names of its columns if they are beside it as importdata leaves them."""
    for path, names in arrays.items():
        if path.endswith("colheaders") and matrix.shape[1:] == (len(set(names.ravel())),):
            return {str(name).strip(): x for name, x in zip(names.flat, matrix.T, strict=False)}
    return {"": matrix}


def _named(column: str, paths: Collection[str], suffix: str = "") -> list[str]:
    """The path that is ``column``, or else those that end in it, once ``suffix`` is added."""
    if column in paths:
        return [column]
    key = name_key(column)
    ends = {path: name_key(path).split(".")[-key.count(".") - 1 :] for path in paths}
    return [x for x in paths if re.fullmatch(re.escape(".".join(ends[x])) + suffix, key)]


def _time_first(array: np.ndarray) -> np.ndarray:
    """A row, or Simulink's 1 × n × rows, with time down the first axis."""
    if array.ndim == 3 and 1 in array.shape[:2]:
        return array.reshape(-1, array.shape[2]).T
    return array.T if len(array) == 1 else array


def _refusal(expected: str, found: Workspace, arrays: dict[str, np.ndarray]) -> InputError:
    sizes = [f"{x!r} ({' × '.join(map(str, array.shape))})" for x, array in arrays.items()]
    got = ", ".join(sizes[:20]) + ", …" * (len(sizes) > 20) or "none"
    return InputError(f"expected {expected}, got {got}" + (found.remark and f"; {found.remark}"))


def _without_objects(data: bytes, wanted: str | None) -> tuple[bytes, dict[str, str]]:
    """The file with only what SciPy can read of it, and the class of each variable left out."""
    kept, unread = {}, {}
    for name, kind, values, element in _variables(data):
        if kind:
            unread[name] = kind
        # A variable with no name holds the contents of MATLAB's objects, as bytes.
        elif name:
            kept[name] = (values, element)
    kept = {wanted: kept[wanted]} if wanted in kept else kept
    check_table_size(values=sum(values for values, _ in kept.values()))
    return data[:_HEADER_BYTES] + b"".join(element for _, element in kept.values()), unread


def _variables(data: bytes) -> Iterator[tuple[str, str, int, bytes]]:
    """Each variable's name, its class if it is an object, its number of values, and its bytes.

    ``scipy.io.whosmat`` fails on a file with an object in it.
    """
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    start, room = _HEADER_BYTES, MAX_FILE_BYTES
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        element = data[start : start + 8 + size]
        start, content = start + 8 + size, element
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(element[8:], room + 1)
            room -= len(content)
            check_unpacked_size(MAX_FILE_BYTES - room)
        parts = _parts(content[8:4096], order)
        code = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
        shape = () if code == _OPAQUE else np.frombuffer(next(parts), f"{order}i4").tolist()
        name, what = next(parts).decode("latin-1"), ""
        if code == _OPAQUE:
            next(parts)
        if code in (_OBJECT, _OPAQUE):
            what = next(parts).decode("latin-1").rpartition(".")[2]
        values = 0 if code == _SPARSE else math.prod(shape)
        yield name, "function" if code == _FUNCTION else what, values, element


def _parts(content: bytes, order: str) -> Iterator[bytes]:
    start = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", content, start)
        # Up to four bytes are packed into the tag itself.
        is_small = kind >> 16
        yield content[start + 4 :][:is_small] if is_small else content[start + 8 :][:size]
        start += 8 if is_small else 8 + size + -size % 8


def _load(data: bytes) -> Workspace:
    script = Path(__file__).with_name("mat_loader.py")
    command = [sys.executable, "-P", str(script), str(MAX_VALUES)]
    loader = subprocess.run(command, input=data, capture_output=True, check=False)
    if loader.returncode:
        lines = loader.stderr.decode(errors="replace").splitlines()
        raise ValueError(lines[-1] if lines and loader.returncode == 1 else "its reader crashed")
    output = io.BytesIO(loader.stdout)
    listing = json.loads(output.readline())
    check_table_size(values=listing["values"])
    arrays = {name: np.load(output, allow_pickle=False) for name in listing["arrays"]}
    return Workspace(arrays, listing["unread"])
