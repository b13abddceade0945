"""A policy as a JSON file. Loading and running one needs NumPy alone."""

from __future__ import annotations

import json
import reprlib
from typing import Any

import numpy as np

from .._errors import InputError, keys_within
from .._policy.policy import Policy
from .._problem.arrays import as_instance
from .._problem.channels import Channels
from .._version import __version__
from .atomic import PathLike, write_text
from .reading import as_path, check_numbers, check_version, naming, read_text

FORMAT = "pyomo-drsls policy"
FORMAT_VERSION = 1

_SIGNAL_KEYS = ("outputs", "inputs", "output_offset", "input_offset", "output_scale", "input_scale")
# A policy runs without these, so a file that has them is still of version 1.
_DISTURBANCE_KEYS = ("disturbances", "disturbance_offset")


def save_policy(policy: Policy, path: PathLike) -> None:
    """Write K, p, the channels and the guarantee as JSON. Every number reads back exactly.

    Args:
        policy: the policy, such as ``result.policy``.
        path: the file. One that exists is replaced, whole or not at all.

    Raises:
        InputError: if the file cannot be written.
    """
    as_instance(policy, "policy", Policy)
    keys = _SIGNAL_KEYS + _DISTURBANCE_KEYS * bool(policy.channels.disturbances)
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"pyomo-drsls {__version__}",
        "horizon": policy.horizon,
        "channels": {key: np.array(getattr(policy.channels, key)).tolist() for key in keys},
        "guarantee": None if policy.guarantee is None else dict(policy.guarantee),
        "p": policy.p.tolist(),
    }
    try:
        fields = [f' "{key}": {json.dumps(x, allow_nan=False)}' for key, x in content.items()]
    except (TypeError, ValueError) as error:
        raise InputError(f"expected what strict JSON can hold: {error}", "guarantee") from None
    rows = ",\n".join(f"  {json.dumps(row)}" for row in policy.K.tolist())
    write_text(as_path(path), "{\n" + ",\n".join([*fields, f' "K": [\n{rows}\n ]']) + "\n}\n")


def load_policy(path: PathLike) -> Policy:
    """Read a policy that :func:`save_policy` or ``drsls … -o`` wrote.

    Args:
        path: the JSON file.

    Returns:
        The policy, with the guarantee that was recorded when it was designed.

    Raises:
        InputError: if the file is missing, damaged, or of a newer format.
    """
    file = as_path(path)
    with naming(file):
        content = _parse(read_text(file))
        _require(content, "format_version")
        check_version(content["format_version"], FORMAT_VERSION)
        _require(content, "horizon", "channels", "K", "p")
        with keys_within("channels"):
            channels = _channels(content["channels"])
        for key in ("K", "p"):
            with keys_within(key):
                check_numbers(content[key])
        guarantee = content.get("guarantee")
        if not isinstance(guarantee, dict | None):
            got = reprlib.repr(guarantee)
            raise InputError(f"expected an object or null, got {got}", "guarantee")
        K, p, horizon = content["K"], content["p"], content["horizon"]
        return Policy(K, p, horizon, channels=channels, guarantee=guarantee)


def _parse(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"expected a policy in JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        remedy = "write one with -o or save_policy"
        raise InputError(f'expected a policy file, which has "format": "{FORMAT}"; {remedy}')
    return content


def _require(content: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in content:
            raise InputError("missing; expected it in every policy file", key)


def _channels(content: Any) -> Channels:
    if not isinstance(content, dict):
        raise InputError(f"expected an object, got {reprlib.repr(content)}")
    _require(content, *_SIGNAL_KEYS)
    keys = _SIGNAL_KEYS + _DISTURBANCE_KEYS
    return Channels(**{key: content[key] for key in keys if key in content})
