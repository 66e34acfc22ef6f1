"""Fill a stack of images: read and screen its steps, fill them, and describe the result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatialest._utils.extras import require
from spatialest._utils.typing import Floats
from spatialest.executors import MPIExecutor
from spatialest.filling import _attributes
from spatialest.filling._bounds import choose_warping, describe_warping
from spatialest.filling._covariates import at_targets
from spatialest.filling._one_map import places_to_fill, table_of_places, variable_name
from spatialest.filling._options import FillOptions
from spatialest.filling._screening import describe_screening
from spatialest.filling._sea import dry_land, masks_land
from spatialest.filling._series import Series
from spatialest.filling._stack_cells import OwnPixels
from spatialest.filling._stack_reading import StackObservations, read_stack
from spatialest.filling._validation import describe_scores, score_sums
from spatialest.io._georeference import georeference
from spatialest.io.tables import Places
from spatialest.stack._layout import Images
from spatialest.stack._model import StackModel, sample_stack
from spatialest.stack._pixels import Pixels, check_pixels
from spatialest.stack._scratch import ScratchArray
from spatialest.stack._settings import start_workers
from spatialest.stack._tasks import Request
from spatialest.stack._tiles import pixel_size
from spatialest.stack._windows import Record, Stack
from spatialest.stack.estimator import StackImputer


def imputer_for(options: FillOptions) -> StackImputer:
    """Return the imputer that the options describe."""
    estimator = None
    is_plain = options.method in (None, "mra") and not (options.nonstationary or options.land)
    if options.estimator is not None or not is_plain:
        estimator = replace(options, executor=None).new_estimator()
    executor = None if options.executor is None else MPIExecutor()
    return StackImputer(estimator, executor=executor, verbose=int(options.verbose))


class StackFiller:
    """Fills every step of a series of images. Every rank must make the same calls.

    Attributes
    ----------
    observations : StackObservations
        Once a result has been asked for.
    record : dict
        What screening dropped and what validation scored, as attributes for the output.
    """

    observations: StackObservations

    def __init__(
        self, series: Series, options: FillOptions, imputer: StackImputer, image: Any, dtype: Any
    ) -> None:
        """``image`` has the dimensions, coordinates and attributes to keep, or is None."""
        self._series = series
        self._options = options
        self._imputer = imputer
        self._image = image
        self._dtype = dtype
        self.record: dict[str, object] = {}

    def dataset(self, resolution: float | None) -> Any:
        """Return the means, deviations and flags, with time first."""
        mean, std = self._fill(resolution)
        observations = self.observations
        image = observations.cells.image
        time = self._series.coordinate()
        name = variable_name(observations.headers[0].name)
        dims = (*time.dims, *image.dims)
        variables = {
            name: mean.as_variable(dims, image.shape),
            f"{name}_std": std.as_variable(dims, image.shape),
        }
        dataset = require("xarray", "io").Dataset(variables, {time.dims[0]: time, **image.coords})
        attrs = image.attrs | _attributes.common_attributes(observations.headers)
        _attributes.describe_variables(dataset, name, attrs, self._options.include_noise)
        _attributes.add_flags(dataset, name, observations.flags.as_variable(dims, image.shape))
        long_name = dataset[name].attrs["long_name"]
        dataset.attrs = _attributes.global_attributes(long_name, self._imputer) | self.record
        return dataset

    def georeferenced(self, dataset: Any) -> Any:
        """Return the result of `dataset` with the system and the level of its cells."""
        is_native = isinstance(self.observations.cells, OwnPixels)
        georeference(dataset, self.observations.headers[0], is_native)
        return dataset

    def tables(self, places: Places) -> Iterator[pd.DataFrame]:
        """Return a table for each step, with the values of each place's nearest pixel."""
        X, located = places_to_fill(places, self._series.scenes(0)[0])
        filled = self._fill(None)
        geometry = self._pixels.geometry
        cells = np.flatnonzero(self._pixels.wanted)
        points = geometry.to_points(self._pixels.places[cells])
        distances, nearest = KDTree(points).query(geometry.to_points(X[located]))
        is_near = distances <= pixel_size(points)
        located[located] = is_near
        name = self.observations.headers[0].name

        def table(step: int) -> pd.DataFrame:
            answers = np.full((2, len(located)), np.nan)
            for row, values in zip(answers, filled, strict=True):
                row[located] = values.view()[step, cells[nearest[is_near]]]
            return table_of_places(places, name, answers[0], answers[1])

        return map(table, range(len(self._series.times)))

    def _places_to_fill(self) -> Floats:
        """Return the cells' places, with NaN where no scene looked and on land that stays empty."""
        observations = self.observations
        places = observations.cells.places
        wanted = observations.inside.copy()
        observed = observations.ever_observed
        if masks_land(self._options.land, observations.headers[0], places[observed]):
            lakes = np.zeros_like(observed) if self._options.land else observed
            shape = np.squeeze(observations.cells.image).shape
            wanted &= ~dry_land(
                np.nan_to_num(places), lakes.reshape(shape), observations.headers[0]
            ).ravel()
        return np.where(wanted[:, None], places, np.nan)

    def _check_pixels(self) -> Pixels:
        image = self.observations.cells.image
        geometry = self.observations.headers[0].geometry
        places = self._places_to_fill()
        covariates = self._imputer.covariates
        if self._options.covariates:
            if covariates is not None:
                raise ValueError("Give covariates to fill or to the StackImputer, not to both.")
            header = self.observations.headers[0]
            wanted = ~np.isnan(places[:, 0])
            columns = at_targets(self._options.covariates, places, wanted, header, None)
            places[np.isnan(columns).any(axis=1)] = np.nan
            covariates = list(columns.T)
        images = Images(
            n_days=len(self._series.times),
            image_shape=image.shape,
            dtype=self._dtype,
            read=self.observations.values.read,
            like_input=lambda values: values,
            places=places,
            geometry=geometry,
            template=image,
        )
        return check_pixels(images, None, geometry, self._imputer.where, covariates)

    def _fill(self, resolution: float | None) -> list[ScratchArray]:
        """Return the means and the deviations."""
        options = self._options
        series = self._series
        if options.outliers == "drop":
            raise ValueError(
                "A stack of images is not searched for outliers. Leave --outliers out, or choose "
                "one step with --time."
            )
        with start_workers(self._imputer) as (settings, pool):
            self.observations = read_stack(
                series, self._image, resolution, self._dtype, options, pool
            )
            self.record = describe_screening(self.observations.flag_counts)
            pixels = self._pixels = self._check_pixels()
            wanted = np.flatnonzero(pixels.wanted)
            stack = Stack(self.observations.values.read, *series.as_numbers(series.times))
            sample = sample_stack(stack, wanted)
            choice = choose_warping(options, self.observations.headers, sample)
            warping = choice.for_stack(options)
            settings = replace(settings, warping=warping, bounds=choice.bounds)
            record = Record.of(stack, wanted)
            model = StackModel.fit(record, pixels, choice.onto_bounds(sample), settings, pool)
            if not model.warping.changes_nothing:
                self.record |= describe_warping(model.warping.warping.name, choice.bounds)
            if options.validate:
                sums = score_sums(*model.validation(record, pixels, settings, pool))
                units = self.observations.headers[0].attrs.get("units", "")
                self.record |= describe_scores(sums, units)
            request = Request(model.calibration, options.include_noise)
            new_array = partial(ScratchArray, self.observations.values.shape, self._dtype)
            mean, std = model.fill(record, pixels, request, new_array, settings, pool)
        for step in range(len(series.times)):
            row = mean.view()[step]
            row[:] = np.where(np.isnan(pixels.places[:, 0]), np.nan, row.clip(*choice.limits))
        return [mean, std]
