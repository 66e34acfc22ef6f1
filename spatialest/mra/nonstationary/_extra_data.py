"""Check the other days that `LocalFits` is given, against the day that is fitted."""

from typing import Any

from spatialest.mra._options import LocalFits
from spatialest.validation import Columns, Rows, check_observations


def check_extra_data(
    options: LocalFits | None, reader: Any, columns: Columns, n_features: int
) -> list[Rows]:
    """Return the checked rows of each day in ``extra_data``.

    ``columns`` and ``n_features`` describe the fitted day's ``X``. Checking records a table's
    columns on an estimator, so ``reader`` is a spare one with the same geometry and coordinates.
    """
    if options is None or options.extra_data is None:
        return []
    days = []
    for day in options.extra_data:
        rows, day_columns, _ = check_observations(reader, *day, allow_empty=True)
        if reader.n_features_in_ != n_features:
            raise ValueError("Each X in extra_data must have the same columns as X.")
        if day_columns.classes != columns.classes:
            raise ValueError("Each X in extra_data must have the same classes as X.")
        days.append(rows)
    return days
