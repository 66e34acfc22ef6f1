"""The `fill` function."""

from typing import Any

from sklearn.base import clone

from spatialest.executors._base import SERIAL
from spatialest.filling._covariates import covariates_from
from spatialest.filling._many_maps import StackFiller, imputer_for
from spatialest.filling._one_map import MapFiller
from spatialest.filling._options import FillOptions
from spatialest.filling._series import Series, Source
from spatialest.filling._stations import StationFiller
from spatialest.io._array import (
    choose_variable,
    find_coordinates,
    grid_mapping_of,
    select_array,
    variables_beside,
)
from spatialest.io._steps import Steps, steps_of
from spatialest.stack._layout import float_type
from spatialest.stack.estimator import StackImputer
from spatialest.validation import check_choice, check_flag
from spatialest.warping.estimator import WarpedRegressor


def _fill_stack(
    steps: Steps,
    options: FillOptions,
    imputer: StackImputer,
    data: Any,
    array: Any,
    resolution: float | None,
) -> Any:
    """Return the filled stack, laid out like ``array`` unless it had to go onto a grid."""
    image = array.isel({steps.time_name: 0}, drop=True)
    image = select_array(image, None)
    image = image.drop_vars([name for name in image.coords if steps.time_name in array[name].dims])
    with Series.of([Source("The array", lambda: steps)], by_day=False) as series:
        east, north, _ = find_coordinates(array, variables_beside(data, array))
        is_one_row = east.ndim == north.ndim == 1 and east.dims != north.dims
        if series.scenes(0)[0].layout != "points" or is_one_row:
            filler = StackFiller(series, options, imputer, image, float_type(array.dtype))
            filled = filler.dataset(resolution)
            has_own_pixels = filler.observations.cells.image is image
            if not has_own_pixels:
                filled = filler.georeferenced(filled)
        else:
            stations = StationFiller(series, options, SERIAL)
            has_own_pixels = resolution is None
            filled = (
                stations.at_own_stations(image) if has_own_pixels else stations.dataset(resolution)
            )
    if not has_own_pixels:
        return filled
    if steps.time_name not in array.coords:
        filled = filled.drop_vars(steps.time_name)
    return _with_crs_of(data, array, filled.transpose(*array.dims).assign_coords(array.coords))


def _with_crs_of(data: Any, array: Any, filled: Any) -> Any:
    """Return a result on the input's own pixels, with the input's CRS."""
    beside = variables_beside(data, array)
    crs = grid_mapping_of(array, beside)
    if crs is not None and crs.name not in filled.coords:
        filled.coords[crs.name] = beside[crs.name].variable
    for result in filled.values():
        if crs is not None and "grid_mapping" not in result.attrs:
            result.encoding["grid_mapping"] = crs.name  # That is where rioxarray keeps it.
        elif crs is None and find_coordinates(array, beside)[2] == "sphere":
            # rioxarray and GDAL read this, and it adds no coordinate to those of the input.
            result.attrs.setdefault("crs", "EPSG:4326")
    return filled


def fill(
    data: Any,
    estimator: Any = None,
    *,
    include_noise: bool = False,
    method: str | None = None,
    nonstationary: bool = False,
    land: bool | None = None,
    clouds: str = "auto",
    warping: Any = None,
    bounds: Any = None,
    outliers: str | None = None,
    validate: bool = False,
    resolution: float | None = None,
    covariate: Any = None,
    variable: str | None = None,
    min_quality: int | None = None,
    debias: bool = False,
    missing: Any = None,
    verbose: int = 0,
) -> Any:
    """Fill the gaps in a scene or a stack of them, as the ``spatialest fill`` command does.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid, a swath or stations, with NaN in the gaps. Longitude and latitude make it a
        sphere, and ``x`` and ``y`` a plane. Values outside its valid range are gaps too. GHRSST's
        quality levels, flags and error statistics are used if they are coordinates of the
        DataArray or variables of the Dataset. With a time axis it is a stack, which is read a
        step at a time. `StackImputer` fills images. A space-time NN-RCM fills stations, unless
        `StackImputer` predicts hidden parts of their records better.
    estimator : estimator, optional
        What to fit; a copy is given the data's geometry. By default ``method`` chooses it. For
        a stack of images it kriges what the other days leave, or it is the `StackImputer` to use.
    include_noise : bool, default=False
        Whether the standard deviation describes a new observation, and not the field.
    method : {"mra", "nnrcm", "trig"}, optional
        The estimator, with its default arguments. The default is "mra".
    nonstationary : bool, default=False
        With "mra", let the variance, range and noise vary in space.
    land : bool, optional
        True leaves land empty, and makes it a barrier for "mra". False fills it. By default a
        variable of the sea is left empty on land, apart from lakes that were observed.
    clouds : {"auto", "screen", "keep"}, default="auto"
        Whether to drop pixels that cloud has chilled. "auto" screens images of sea-surface
        temperature that have no quality levels.
    warping : {"auto", "none", "log", "sqrt", "logit"} or float, optional
        The transform to fit, as for `WarpedRegressor`. By default it is "auto" for a stack of
        images and for an amount that comes near zero, such as rain, and otherwise "none".
    bounds : (low, high), optional
        The least and the greatest possible value; either may be None. By default they are what the
        variable's names, units and valid range imply. ``(None, None)`` turns that off.
    outliers : {"warn", "drop", "keep"}, optional
        What "mra" and "nnrcm" do with gross outliers. By default they warn. Stacks of images
        are not searched for outliers.
    validate : bool, default=False
        Also hide observations under the data's own gaps, moved, and score refits on them.
    resolution : float, optional
        Fill a regular grid with cells of this size, in place of the input's own pixels.
    covariate : DataArray, str, path or list of those, optional
        What helps to predict and does not change in time, such as elevation: a DataArray, the name
        of one in ``data``, or a raster file. It may have any grid and any CRS.
    variable : str, optional
        The Dataset's variable. By default its only one, or GHRSST's temperature.
    min_quality, debias, missing
        As for `spatialest.io.read`.
    verbose : int, default=0
        1 shows progress bars.

    Returns
    -------
    xarray.Dataset
        The posterior mean under the input's name, and its standard deviation as ``<name>_std``,
        with the input's dimensions, coordinates, attributes and CRS. For a stack, or if screening
        dropped pixels, ``<name>_flag`` says which were observed or dropped. A stack of images keeps
        its observed values. The Dataset's attributes hold the counts of dropped pixels, and
        ``validation_rmse``, ``validation_crps`` and ``validation_coverage``.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> axis = np.linspace(0, 3, 20)
    >>> image = xr.DataArray(np.outer(np.sin(axis), axis), {"y": axis, "x": axis}, name="height")
    >>> filled = fill(image.where(np.hypot(image.x - 1, image.y - 1) > 0.4))
    >>> list(filled), bool(abs(filled.height - image).max() < 0.05)
    (['height', 'height_std'], True)
    """
    imputer = None
    if isinstance(estimator, StackImputer):
        imputer = clone(estimator)
        estimator = imputer.estimator
        if method or nonstationary:
            raise ValueError("Give an estimator, or method and nonstationary, not both.")
        if imputer.warping != "auto" or imputer.bounds is not None:
            if warping is not None or bounds is not None or isinstance(estimator, WarpedRegressor):
                raise ValueError(
                    "Give warping and bounds to fill or to the StackImputer, not both."
                )
            warping = "none" if imputer.warping is None else imputer.warping
            bounds = imputer.bounds
    if isinstance(estimator, WarpedRegressor):
        # A stack is warped as a whole, and not only the part that its estimator is given.
        if warping is not None or bounds is not None:
            raise ValueError("Give a WarpedRegressor, or warping and bounds, not both.")
        warping = "none" if estimator.warping is None else estimator.warping
        bounds = estimator.bounds
        estimator = estimator.estimator
        if imputer is not None:
            imputer.set_params(estimator=estimator)
    names = covariate if isinstance(covariate, list | tuple) else [covariate]
    array = choose_variable(data, variable, [name for name in names if isinstance(name, str)])
    options = FillOptions(
        estimator=estimator,
        method=method,
        nonstationary=nonstationary,
        land=land,
        clouds=clouds,
        warping=warping,
        bounds=bounds,
        outliers=outliers,
        validate=validate,
        include_noise=include_noise,
        verbose=bool(verbose),
        covariates=covariates_from(covariate, data, array),
    )
    steps = steps_of(
        data,
        array.name,
        min_quality=check_choice(min_quality, "min_quality", (None, 0, 1, 2, 3, 4, 5)),
        missing=missing,
        debias=check_flag(debias, "debias"),
    )
    if len(steps.times) > 1:
        return _fill_stack(steps, options, imputer or imputer_for(options), data, array, resolution)
    filler = MapFiller([steps.scene(0)], options, SERIAL)
    if resolution is not None:
        return filler.onto_grid(resolution).dataset
    array = select_array(data, array.name)
    return _with_crs_of(data, array, filler.onto_array(array))
