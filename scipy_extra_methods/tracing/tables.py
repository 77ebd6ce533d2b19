"""pandas' Series and DataFrames. A traced one holds traced scalars, so pandas does the labels."""

from typing import Any

import numpy as np


def is_table(item: Any) -> bool:
    """Tell a Series or a DataFrame, without importing pandas."""
    return hasattr(type(item), "iloc")


def labelled(values: Any, table: Any) -> Any:
    """Return an array of a table's shape as such a table."""
    if table.ndim == 1:
        return type(table)(values, index=table.index, name=table.name)
    return type(table)(values, index=table.index, columns=table.columns)


def labelled_product(values: Any, table: Any, on_left: bool) -> Any:
    """Label the matrix product of a table and an array, as pandas would."""
    if table.ndim == 1 or not np.ndim(values):
        return values
    labels = table.index if on_left else table.columns
    if values.ndim == 1:
        return table._constructor_sliced(values, index=labels)
    return type(table)(values, **{"index" if on_left else "columns": labels})
