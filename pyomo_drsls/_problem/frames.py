"""Results as pandas tables. pandas is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import MissingExtraError, install_hint

if TYPE_CHECKING:
    from pandas import DataFrame


def as_dataframe(columns: Mapping[Any, ArrayLike], **axes: ArrayLike | range) -> DataFrame:
    """A table with a row for each combination of the ``axes``, which name and label its index.

    Each column has one dimension per axis, in their order, or broadcasts to that. Keys that are
    tuples give the columns several levels.
    """
    try:
        import pandas
    except ImportError:
        raise MissingExtraError(f"pandas is not installed; run {install_hint('pandas')}") from None
    levels = [pandas.Index(labels, name=name) for name, labels in axes.items()]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_product(levels)
    shape = tuple(map(len, levels))
    return pandas.DataFrame(
        {key: np.broadcast_to(values, shape).flatten() for key, values in columns.items()}, index
    )


def channel_columns(names: Sequence[str], values: ArrayLike, *levels: str) -> dict[Any, Any]:
    """A column for each name, from the last axis of ``values``, under any outer ``levels``."""
    keys = [(*levels, name) if levels else name for name in names]
    return dict(zip(keys, np.moveaxis(np.asarray(values), -1, 0), strict=True))
