"""Fill every step of a table of stations or tracks, with one Gaussian process in space and time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialest._estimation.wrappers import set_where_present
from spatialest._utils.extras import require
from spatialest._utils.typing import Booleans, Floats
from spatialest.executors._base import WorkerPool
from spatialest.filling._covariates import only_where_known
from spatialest.filling._fitting import fit_estimator, has_parameter, predict_places
from spatialest.filling._one_map import MapFiller, table_of_places, variable_name
from spatialest.filling._options import FillOptions
from spatialest.filling._output_grid import cell_centres, cell_numbers
from spatialest.filling._pooling import require_alike
from spatialest.filling._screening import Flag, count_flags, describe_screening, screen
from spatialest.filling._series import Series
from spatialest.filling._stack_cells import image_of_axes
from spatialest.filling._station_records import StationRecords
from spatialest.filling._validation import describe_scores, score_sums
from spatialest.io._georeference import georeference
from spatialest.io.tables import Places
from spatialest.stack._scratch import ScratchArray
from spatialest.stack.estimator import StackImputer

# Steps are predicted together up to this many rows. By judgement: about 100 MB.
_ROWS_AT_ONCE = 1_000_000


def _with_time(options: FillOptions) -> FillOptions:
    """Return options whose estimator takes time from the column after the covariates."""
    needs_mra = options.nonstationary or options.executor or options.land
    if options.estimator is None and options.method is None and not needs_mra:
        options = replace(options, method="nnrcm")
    estimator = options.new_estimator()
    if not has_parameter(estimator, "time"):
        raise ValueError(
            f"{type(estimator).__name__} cannot model time. Use the M-RA or the NN-RCM, or choose "
            "one step with --time."
        )
    set_where_present(estimator, "time", 2 + len(options.covariates))
    return replace(options, estimator=estimator, method=None, nonstationary=False, clouds="keep")


class StationFiller(MapFiller):
    """Fills every step of scattered observations. Every rank must make the same calls."""

    def __init__(self, series: Series, options: FillOptions, pool: WorkerPool) -> None:
        self._series = series
        chosen = (
            options.method,
            options.estimator is not None,
            options.executor,
            options.outliers == "drop",
        )
        self._may_impute = not (any(chosen) or options.nonstationary or options.land)
        n_steps = len(series.times)
        scenes = []
        scene_steps = []
        times = []
        for step in range(n_steps)[pool.share(n_steps)]:
            for scene, (source, own) in zip(series.scenes(step), series.members[step], strict=True):
                scenes.append(scene)
                scene_steps.append(step)
                times.append(series.source_times[source][own])
        scenes = only_where_known(scenes, options.covariates)
        screened = [screen(scene, options.clouds) for scene in scenes]
        counts = [int(np.sum(each.flags == Flag.observed)) for each in screened]
        first = series.scenes(0)[0]
        require_alike([first, *(each.scene for each in screened)])
        pooled = replace(
            first,
            X=np.concatenate([first.X[:0], *(each.scene.X for each in screened)]),
            y=np.concatenate([first.y[:0], *(each.scene.y for each in screened)]),
            noise_variance=None,
            located=None,
        )
        super().__init__([pooled], _with_time(options), pool)
        self.record = describe_screening(pool.total(count_flags(screened)))

        self._steps = np.repeat(np.array(scene_steps, dtype=int), counts)
        own_times = np.repeat(series.as_numbers(times)[0], counts)
        X = np.column_stack([self.observations.X, own_times])
        self.observations = replace(self.observations, X=X)
        # A day's map is of the mean time of its observations.
        self._times = np.array(
            [
                np.mean(series.as_numbers([series.source_times[i][j] for i, j in members])[0])
                for members in series.members
            ]
        )

    def _hidden_rows(self, hidden: Booleans) -> Floats:
        """Return the means and the deviations of some observations, given the others."""
        model = fit_estimator(self.observations, self._options, self._warping, ~hidden)
        return predict_places(model, self.observations.X[hidden], True, self._pool)

    def _imputed(self, places: Floats, wanted: Booleans) -> tuple[Booleans, Floats]:
        """Return the places that `StackImputer` fills, and its means and deviations there."""
        observations = self.observations
        options = self._options
        nowhere = np.zeros_like(wanted), np.empty((2, len(self._times), 0))
        if not self._may_impute:
            return nowhere
        records = StationRecords.of(observations.X, observations.y, self._steps, len(self._times))
        if records is None:
            return nowhere
        columns = records.columns_at(places)
        is_station = wanted & (columns >= 0)
        if not is_station.any():
            return nowhere
        records = replace(records, values=self._warping.onto_bounds(records.values))
        imputer = StackImputer(
            coords=records.places,
            geometry=observations.geometry,
            warping=self._warping.for_stack(options),
            bounds=self._warping.bounds,
        )
        trial = records.trial(imputer, self._times, self._hidden_rows)
        if trial is None:
            return nowhere
        self._fit()
        self.record["station_records"] = "StackImputer filled the stations' own records."
        if options.validate and is_station[wanted].all():
            units = observations.headers[0].attrs.get("units", "")
            self.record |= describe_scores(score_sums(*trial), units)
        mean, std = imputer.fit_transform(
            records.values, times=self._times, return_std=True, include_noise=options.include_noise
        )
        return is_station, np.array([mean.clip(*self._warping.limits), std])[
            ..., columns[is_station]
        ]

    def _predict_steps(self, places: Floats, wanted: Booleans) -> Iterator[tuple[Floats, Floats]]:
        """Yield each step's means and deviations at the places, with NaN where not wanted."""
        is_station, imputed = self._imputed(places, wanted)
        wanted = wanted & ~is_station
        batch = max(_ROWS_AT_ONCE // len(places), 1)
        for start in range(0, len(self._times), batch):
            times = self._times[start : start + batch]
            X = np.column_stack([np.tile(places, (len(times), 1)), np.repeat(times, len(places))])
            answers = np.reshape(self._predict(X, np.tile(wanted, len(times))), (2, len(times), -1))
            answers[..., is_station] = imputed[:, start : start + batch]
            yield from zip(*answers, strict=True)

    def _dataset(self, image: Any, places: Floats, wanted: Booleans, flags: ScratchArray) -> Any:
        targets = self._with_covariates(places, wanted)
        mean = ScratchArray(flags.shape, np.float64)
        std = ScratchArray(flags.shape, np.float64)
        for step, answers in enumerate(self._predict_steps(targets, wanted)):
            mean.view()[step], std.view()[step] = answers
        time = self._series.coordinate()
        dims = (*time.dims, *image.dims)
        name = variable_name(self.observations.headers[0].name)
        variables = {
            name: mean.as_variable(dims, image.shape),
            f"{name}_std": std.as_variable(dims, image.shape),
        }
        dataset = require("xarray", "io").Dataset(variables, {time.dims[0]: time, **image.coords})
        self._describe(dataset, name, flags.as_variable(dims, image.shape), always_flag=True)
        return dataset

    def dataset(self, resolution: float | None) -> Any:
        """Return a map of each step, on a regular grid around the observations."""
        axes, _, wanted = self._choose_cells(resolution)
        geometry = self.observations.geometry
        flags = ScratchArray((len(self._times), wanted.size), np.int8)
        own_cells = cell_numbers(self.observations.X, axes, geometry)
        for steps, cells in self._pool.gather((self._steps, own_cells)):
            flags.view()[steps, cells] = Flag.observed
        image = image_of_axes(axes, geometry)
        dataset = self._dataset(image, cell_centres(axes), wanted.ravel(), flags)
        georeference(dataset, self.observations.headers[0], is_native=False)
        return dataset

    def at_own_stations(self, image: Any) -> Any:
        """Return each step at the first step's stations, which ``image`` labels."""
        first = self._series.scenes(0)[0]
        assert first.located is not None
        located = first.located.ravel()
        places = np.zeros((len(located), 2))
        places[located] = first.X
        flags = ScratchArray((len(self._times), len(located)), np.int8)
        for step in range(len(self._times)):
            scene = self._series.scenes(step)[0]
            if not np.array_equal(scene.X, first.X):
                raise ValueError("The places move from step to step. Give resolution=, for a grid.")
            flags.view()[step, located] = ~np.isnan(scene.y)
        return self._dataset(image, places, located, flags)

    def tables(self, places: Places) -> Iterator[pd.DataFrame]:
        """Return a table for each step, with a row for each place."""
        name = self.observations.headers[0].name
        answers = list(
            self._predict_steps(*self._targets(places))
        )  # Every rank takes part in this.
        return (table_of_places(places, name, mean, std) for mean, std in answers)
