"""Take arrays and data frames alike, without importing pandas."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from streamdpc._compile import Array
from streamdpc._validation import reading


def as_matrix(data: Any) -> tuple[Array, list[Hashable]]:
    """Return the (rows, channels) floats, and the channels' labels or else their positions."""
    keys = list(data.columns) if hasattr(data, "columns") else None
    if keys is not None and len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"two columns are named {twice!r}")
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError("the rows differ in length") from None
    if values.ndim != 2:
        raise ValueError(
            f"expected a 2-D array with a row for each time and a column for each channel, "
            f"not shape {values.shape}"
        )
    if keys is None:
        keys = list(range(values.shape[1]))
    if values.dtype.kind in "fiub":
        return np.asarray(values, dtype=np.float64), keys
    numbers = np.empty(values.shape)
    for i, row in enumerate(np.asarray(data, dtype=object)):
        try:
            numbers[i] = [reading(key, value) for key, value in zip(keys, row, strict=True)]
        except TypeError as error:
            raise TypeError(f"row {i}: {error}") from None
    return numbers, keys


def without_times(data: Any) -> tuple[Any, Any]:
    """Split a pandas frame into its channels, and its index or first column of datetimes."""
    if not hasattr(data, "iloc") or data.ndim != 2:
        return data, None
    is_time = np.array([dtype.kind == "M" for dtype in data.dtypes], bool)
    times = data.index if data.index.dtype.kind == "M" else None
    if is_time.any():
        return data.iloc[:, ~is_time], data.iloc[:, is_time.argmax()] if times is None else times
    return data, times


def like(example: Any, values: Array, index: Any = None, columns: Any = None) -> Any:
    """Return ``values`` as a frame if ``example`` is a pandas frame, by default with its labels."""
    if not hasattr(example, "iloc"):
        return values
    index = example.index if index is None else index
    return type(example)(values, index, example.columns if columns is None else columns)
