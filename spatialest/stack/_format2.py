"""Migrate the imputers of format 2, which kept a mean field, patterns and the last residuals.

Those are put together again into days, which become the memory. A day whose residual was not kept
gets a random one of the stored variance.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialest._utils.typing import Floats, Integers
from spatialest.geometry._grids import grid_nodes
from spatialest.persistence._change import Change, Fields
from spatialest.persistence._migrations import FORMAT_2_CHANGES, RETIRED
from spatialest.stack._calibration import Calibration
from spatialest.stack._cosines import to_cells
from spatialest.stack._model import StackModel, exchanges_roles
from spatialest.stack._pixels import Pixels
from spatialest.stack._spectrum import Bands
from spatialest.stack._tiles import Lattice, pixel_size
from spatialest.stack._windows import Record, Stack
from spatialest.warping._model import WarpingModel
from spatialest.warping._warpings import Identity

# Format 2 kept the mean field at nodes that were 2^4 pixels apart.
_NODE_LEVEL = 4


def _mean_field(model: Any) -> Floats:
    """Return the fitted days' mean anomaly at a tile's pixels, smoothed from its nodes."""
    large = model.mean.large_scale
    radius = model.geometry.radius
    points = model.geometry.to_points(model.places)
    spacing = 2 * pixel_size(points)
    widest = min(float(np.ptp(points, axis=0).max()), radius or np.inf)
    if spacing * 2 ** (_NODE_LEVEL - 1) >= widest:  # There was one node.
        return np.zeros(len(points))
    if not radius:
        points = points - points.min(axis=0) + spacing / 7
    nodes = points
    for level in range(_NODE_LEVEL):
        nodes = grid_nodes(nodes, spacing * 2**level, radius)
    counts = large.counts.sum(axis=0, dtype=float)
    totals = np.sum(large.counts * large.anomalies, axis=0, dtype=float)
    distances, nearest = KDTree(nodes).query(points, list(range(1, min(len(nodes), 7) + 1)))
    weights = np.exp(-2 * (distances / (spacing * 2 ** (_NODE_LEVEL - 1))) ** 2)
    field = np.sum(weights * totals[nearest], 1) / (np.sum(weights * counts[nearest], 1) + 1e-20)
    n_days = counts.sum() / large.counts.max(axis=0).sum()
    return field * n_days / (n_days + large.weather_ratio)


def _random_field(pixels: Pixels, generator: np.random.Generator) -> Floats:
    """Return a field of the first density, with no mean and unit variance."""
    field = np.zeros(len(pixels.places))
    for sheet in pixels.sheets:
        lattice = Lattice.around(sheet.positions)
        roots = np.sqrt(Bands.of(lattice.shape, sheet.aspect).first_density())
        image = to_cells(roots * generator.standard_normal(lattice.shape))
        np.add.at(
            field, sheet.pixels, sheet.weights * image.ravel()[lattice.cells(sheet.positions)]
        )
    return (field - field[pixels.wanted].mean()) / (field[pixels.wanted].std() or 1.0)


def _as_stack(tiles: list[Any], models: list[Any], pixels: Pixels) -> Stack:
    mean_fields = [_mean_field(model) for model in models]

    def day(number: int) -> Floats:
        random = _random_field(pixels, np.random.default_rng(number))
        totals, weights = np.zeros((2, len(random)))
        for tile, model, field in zip(tiles, models, mean_fields, strict=True):
            mean = model.mean
            if number not in mean.series.days:  # It was too cloudy to have a level.
                continue
            residuals = dict(model.history).get(mean.times[number])
            if residuals is None:
                residuals = np.sqrt(model.scales.variance) * random[tile.pixels]
            patterns = mean.patterns.means[:, : mean.n_used]
            values = field + patterns @ mean.patterns.coefficients[number, : mean.n_used]
            values = model.offsets + model.scale * (
                values + mean.large_scale.levels[number] + residuals
            )
            shares = tile.weights * (mean.counts > 0) * ~np.isnan(values)
            totals[tile.pixels] += shares * np.nan_to_num(values)
            weights[tile.pixels] += shares
        return totals / np.where(weights > 0, weights, np.nan)

    def read(days: Integers, numbers: Integers) -> Floats:
        return np.array([day(number)[numbers] for number in days])

    return Stack(read, models[0].mean.times, models[0].mean.is_dated)


def _patterns(tiles: list[Any], models: list[Any], n_pixels: int) -> Floats:
    """Return the patterns in the data's units, each pixel's from the tile that weighs most."""
    patterns = np.full((max(model.mean.n_used for model in models), n_pixels), np.nan)
    heaviest = np.zeros(n_pixels)
    for tile, model in zip(tiles, models, strict=True):
        own = model.mean.patterns
        sizes = (model.scale * np.sqrt(np.mean(own.coefficients**2, axis=0)))[: len(patterns)]
        leads = tile.weights > heaviest[tile.pixels]
        heaviest[tile.pixels[leads]] = tile.weights[leads]
        patterns[:, tile.pixels[leads]] = 0
        patterns[: len(sizes), tile.pixels[leads]] = (own.means[leads, : len(sizes)] * sizes).T
    return patterns


def _convert(fields: Fields) -> None:
    tiles = fields["tiles"]
    models = fields["models"]
    places = fields["places"]
    no_covariates = np.zeros((len(places), 0))
    pixels = Pixels(
        fields["geometry"], places, no_covariates, fields["wanted"], fields["image_shape"]
    )
    record = Record.of(_as_stack(tiles, models, pixels), np.flatnonzero(pixels.wanted))
    of_stations = exchanges_roles(pixels, len(record.times))
    memory = record.remembered(of_stations)
    effects = np.zeros(len(places))
    for tile, model in zip(tiles, models, strict=True):
        effects[tile.pixels] += tile.weights * (model.offsets - models[0].offsets.mean())
    values = memory.values[~np.isnan(memory.values)]
    identity = WarpingModel(Identity(-np.inf, np.inf), (float(values.min()), float(values.max())))
    usual = (float(values.mean()), float(values.std()))
    fields["model"] = StackModel(identity, effects, usual, of_stations, Calibration.prior())
    fields["n_days"] = len(record.times)
    fields["memory"] = memory
    fields["pixels"] = pixels
    fields["patterns"] = _patterns(tiles, models, len(places))


FORMAT_2_CHANGES |= {
    "StackImputer": Change(
        "StackImputer", added={"warping": None, "bounds": None}, dropped=["n_patterns_"]
    ),
    "stack.clock": Change("stack.clock", dropped=["first_day"]),
    "stack.fitted": Change(
        "stack.fitted",
        convert=_convert,
        dropped=["tiles", "models", "geometry", "places", "wanted", "image_shape"],
    ),
}
for _name in (
    *("tile", "model", "mean", "patterns", "large_scale", "time_series"),
    *("autoregression", "residual_scales", "calibration", "pilot"),
):
    FORMAT_2_CHANGES[f"stack.{_name}"] = Change(RETIRED)
