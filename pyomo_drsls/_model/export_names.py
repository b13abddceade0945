"""Names for exported variables and rows: readable, distinct, and plain text to every reader."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

from .._problem.layout import Layout

# What each index of a component runs over: outputs (y), inputs (u), both (t), or samples (-).
_AXES = {
    "delta": "y",
    "margins.model_error": "y",
    "margins.deviation": "u",
    "response.phi_u": "uy",
    "response.phi_y": "yy",
    "response.phi_plus": "ty",
    "response.phi_minus": "ty",
    "response.bias_u": "u",
    "response.bias_y": "y",
    "response.mean": "t",
    "response.achievable": "yy",
    "response.mean_definition": "t",
    "samples.eta": "-t",
    "samples.trajectory": "-t",
}
# Readers of .lp files take these for the start of a number, or for a keyword.
_MISREAD = re.compile(
    r"\d|e\d|e$|inf|nan|(m(in|ax)(imi[sz]e|imum)?|st|subject|such|bounds?|free|end|sos[12]?"
    r"|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|ONE_VAR_CONSTANT)$",
    re.IGNORECASE,
)
_LONGEST_CHANNEL = 40
# The formats allow 255 characters, and the writers add a few of their own to a row's name.
_LONGEST_NAME = 200


class Labeler:
    """Calls ``response.phi_u[2, 0]`` ``response_phi_u(pump_2,level_0)``: channel, then step."""

    def __init__(self, layout: Layout) -> None:
        outputs, inputs = _channel_words(layout)
        steps = range(layout.steps)
        y = [f"{name}_{step}" for step in steps for name in outputs]
        u = [f"{name}_{step}" for step in steps for name in inputs]
        self._signals = {"y": y, "u": u, "t": y + u}
        self._taken: Counter[str] = Counter()

    def __call__(self, item: Any) -> str:
        component = item.parent_component()
        path = component.getname(fully_qualified=True)
        name = _plain(path) or "x"
        if _MISREAD.match(name):
            name = f"_{name}"
        if component.is_indexed():
            name += f"({','.join(self._index_words(path, item.index()))})"
        name = name[:_LONGEST_NAME]
        self._taken[name] += 1
        return name if self._taken[name] == 1 else f"{name}#{self._taken[name]}"

    def _index_words(self, path: str, index: Any) -> list[str]:
        parts = index if isinstance(index, tuple) else (index,)
        return [
            self._signals[axis][part] if axis in self._signals else _plain(str(part))
            for axis, part in zip(_AXES.get(path, "-" * len(parts)), parts, strict=True)
        ]


def _channel_words(layout: Layout) -> tuple[list[str], list[str]]:
    """The channels' own names or, where ASCII cannot tell them apart, y1, … and u1, …."""
    channels = layout.channels
    words = [_plain(name)[:_LONGEST_CHANNEL] for name in channels.outputs + channels.inputs]
    if all(words) and len(set(words)) == len(words):
        return words[: layout.n_outputs], words[layout.n_outputs :]
    return (
        [f"y{number + 1}" for number in range(layout.n_outputs)],
        [f"u{number + 1}" for number in range(layout.n_inputs)],
    )


def _plain(text: str) -> str:
    ascii_only = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", ascii_only))
