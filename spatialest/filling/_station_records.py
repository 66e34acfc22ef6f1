"""Fill the gaps in fixed stations' records with `StackImputer`, where that does better."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.distributions import Normal
from spatialest.stack._hiding import borrow_clouds
from spatialest.stack._model import are_stations
from spatialest.stack.estimator import StackImputer

# Stations are fixed if they fill this share of the table of all places and steps.
_LEAST_FILLED = 0.1


@dataclass(frozen=True)
class StationRecords:
    """The observations as a table. ``steps`` and ``stations`` give each one's row and column."""

    places: Floats
    values: Floats
    steps: Integers
    stations: Integers

    @classmethod
    def of(cls, X: Floats, y: Floats, steps: Integers, n_steps: int) -> "StationRecords | None":
        """Return None unless the places are fixed, and have one value a step over many steps."""
        stations, places = pd.MultiIndex.from_arrays(X[:, :2].T).factorize()
        is_table = len(y) >= _LEAST_FILLED * n_steps * len(places)
        if not is_table or not are_stations(len(places), n_steps):
            return None
        values = np.full((n_steps, len(places)), np.nan)
        values[steps, stations] = y
        if np.sum(~np.isnan(values)) < len(y):
            return None
        return cls(np.array(places.tolist()), values, steps, stations)

    def columns_at(self, X: Floats) -> Integers:
        """Return the station at each place, or -1 where there is none."""
        own, others = (pd.MultiIndex.from_arrays(each[:, :2].T) for each in (self.places, X))
        return own.get_indexer(others)

    def trial(
        self, imputer: StackImputer, times: Floats, rival: Callable[[Booleans], Floats]
    ) -> tuple[Floats, Normal] | None:
        """Return hidden values and the imputer's predictions, or None if the rival's are better.

        ``rival`` takes a mask of the hidden observations, and predicts their means and deviations.
        """
        positions = np.column_stack([np.arange(len(times), dtype=float), np.zeros(len(times))])
        everyone = np.ones(len(self.places), dtype=bool)
        hidden = borrow_clouds(self.values, positions, everyone, np.random.default_rng(0))
        rows = hidden[self.steps, self.stations]
        if not rows.any():
            return None
        entries = (self.steps[rows], self.stations[rows])
        training = np.where(hidden, np.nan, self.values)
        mean, std = clone(imputer).fit_transform(training, times=times, return_std=True)
        truth = self.values[entries]
        ours = Normal(mean[entries], std[entries])
        if ours.crps(truth).mean() >= Normal(*rival(rows)).crps(truth).mean():
            return None
        return truth, ours
