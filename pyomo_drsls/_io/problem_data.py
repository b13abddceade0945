"""The values of a problem file's keys, written in place or kept in data files beside it."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._problem.arrays import Array
from .._problem.channels import Channels
from .._problem.plant import PastWindow
from .reading import check_numbers, under
from .schema import Section
from .signal_files import channel_columns, read_past, read_samples, refuse_numbered_header
from .tables import read_table

# Keys that never hold an array, so that a string is no file name.
_PLAIN_KEYS = frozenset({"norm", "per_step", "steps", "kappa"})
# Keys for which one row of a file is a matrix. For the others it is a flat list.
_MATRIX_KEY = re.compile(r"[A-Z]\w*|\w*weights|\w+_lags|outputs|inputs|forecast")
_BOUND_KEY = re.compile(r"\w+_(min|max)|bounds")


class DataFiles:
    """The files that a problem file names. Their paths are relative to its folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.channels = Channels()

    def values(self, section: Section, keys: Iterable[str]) -> dict[str, Any]:
        """Those of ``keys`` that the section has, with each file name replaced by its array."""
        values = {key: section[key] for key in keys if key in section}
        for key, value in values.items():
            if key not in _PLAIN_KEYS:
                with under(section.key(key)):
                    if _is_file(value):
                        is_forecast = section.place == "forecast"
                        values[key] = self._matrix("forecast" if is_forecast else key, value)
                    else:
                        check_numbers(value, " without quotes, or the name of one data file")
        return values

    def path(self, name: Any) -> Path:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"expected a file name, got {reprlib.repr(name)}")
        # A problem that was written on Windows should load anywhere.
        return self._folder / name.replace("\\", "/")

    def samples(self, name: Any, steps: int) -> Array:
        return read_samples(self.path(name), steps, self.channels.outputs)

    def sequences(self, section: Section, key: str, steps: int, names: Sequence[str]) -> Any:
        """A key that is laid out like the samples, but over the channels ``names``."""
        if not _is_file(section[key]):
            return self.values(section, [key])[key]
        with under(section.key(key)):
            return read_samples(self.path(section[key]), steps, names)

    def past(self, name: Any) -> PastWindow:
        return read_past(self.path(name), self.channels)

    def _matrix(self, key: str, name: str) -> Array:
        table = read_table(self.path(name), part=key)
        refuse_numbered_header(table)
        side = {"output": self.channels.outputs, "input": self.channels.inputs}
        side |= dict.fromkeys(("disturbance", "forecast"), self.channels.disturbances)
        channels = side.get(key.partition("_")[0].removesuffix("s"), ())
        columns = channel_columns(table, channels)
        values = table.numbers(columns, allow_inf=bool(_BOUND_KEY.fullmatch(key)))
        if len(columns) == table.n_columns:
            values = values.reshape(table.shape)
        if _MATRIX_KEY.fullmatch(key) or values.ndim != 2 or len(values) > 1:
            return values
        return values[0]


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"\.[A-Za-z]\w*$", value))
