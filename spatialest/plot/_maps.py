"""Maps of gridded fields."""

from typing import Any

import numpy as np

from spatialest._utils.extras import require
from spatialest._utils.labels import is_data_array, meaning
from spatialest._utils.typing import Floats
from spatialest.plot._colors import STD_COLORMAP, color_style
from spatialest.plot._common import add_colorbar, new_axes, plain
from spatialest.plot._geography import draw_coast, finish_map, height_ratio, swath_corners

# For each meaning of a flag: the legend's label, and a colour that the data's colour map lacks.
_DROPPED = {
    "dropped_as_cloud": ("Dropped: chilled by cloud", "#f06ec0"),
    "dropped_below_freezing": ("Dropped: below freezing", "#202020"),
}
_ROLE_OF_UNITS = {"degrees_east": "lon", "degrees_north": "lat"}


def _role(coordinate: Any) -> Any:
    """Return "lon" or "lat" for a geographic coordinate, and otherwise its name."""
    return _ROLE_OF_UNITS.get(coordinate.attrs.get("units"), meaning(coordinate.name))


def _upright(field: Any) -> Any:
    """Return a 2-D field with longitude or x as its last dimension."""
    first = field[field.dims[0]]
    is_sideways = _role(first) in ("lon", "x", "rlon") or first.attrs.get("axis") == "X"
    return field.transpose(*field.dims[::-1]) if is_sideways else field


def _pixel_places(field: Any) -> tuple[Floats, Floats] | None:
    """Return a field's 2-D longitudes and latitudes, if it has them."""
    by_role = {_role(each): each for each in field.coords.values() if each.ndim == 2}
    if "lon" in by_role and "lat" in by_role:
        return by_role["lon"].values, by_role["lat"].values
    return None


def _x_and_y(field: Any) -> tuple[Any, Any, bool]:
    """Return an upright field's axes or a swath's corners, and whether they are in degrees."""
    y_dim, x_dim = field.dims
    x = field[x_dim]
    y = field[y_dim]
    has_values = x_dim in field.coords and y_dim in field.coords
    if not has_values and (places := _pixel_places(field)) is not None:
        corners = swath_corners(*places)
        if corners is not None:
            return *corners, True
    is_sphere = has_values and _role(x) == "lon" and _role(y) == "lat"
    if is_sphere:
        x = x.copy(data=np.unwrap(x.values.astype(float), period=360))
    return x, y, is_sphere


def _axis_label(axis: Any) -> str:
    name = str(axis.attrs.get("standard_name", axis.name)).replace("_", " ")
    units = axis.attrs.get("units")
    return f"{name} ({units})" if units else name


def new_map_axes(field: Any, n_panels: int = 1, n_rows: int = 1) -> Any:
    """Return new axes whose shape suits this field."""
    x, y, is_sphere = _x_and_y(_upright(field))
    ratio = height_ratio([x.min(), x.max()], [y.min(), y.max()], is_sphere)
    return new_axes(n_panels, ratio, n_rows)


def plot_map(field: Any, ax: Any = None, title: str | None = None, **style: Any) -> Any:
    """Draw a field with a colour bar. Empty cells are grey.

    The colours follow the field's names and units: temperature, rain, vegetation, a standard
    deviation and an anomaly each have their own, and chlorophyll has a logarithmic scale.

    Parameters
    ----------
    field : xarray.DataArray
        It has two dimensions. A swath is drawn at its 2-D longitudes and latitudes, unless it
        crosses a pole or some are missing.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    title : str, optional
        By default the field's name.
    **style
        Arguments of ``pcolormesh``, such as ``cmap``, ``vmin`` and ``vmax``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xarray
    >>> plot_map(xarray.DataArray(np.eye(3), dims=("y", "x"), name="rain")).get_title()
    'rain'
    """
    if not is_data_array(field):
        raise TypeError("plot_map takes a DataArray, such as a variable of predict_grid's result.")
    if field.ndim != 2:
        raise ValueError(f"A map needs two dimensions, not {field.dims}. Select a slice first.")
    field = _upright(field)
    x, y, is_sphere = _x_and_y(field)
    if ax is None:
        ax = new_map_axes(field)

    defaults = color_style(field)
    if {"norm", "vmin", "vmax"} & set(style):  # The scale is then wholly the user's.
        defaults = {"cmap": defaults["cmap"]}
    mesh = ax.pcolormesh(x, y, field, **{"rasterized": True, **defaults, **style})
    y_label, x_label = (_axis_label(field[dim]) for dim in field.dims)
    finish_map(ax, is_sphere, x_label, y_label)
    if not is_sphere and (places := _pixel_places(field)) is not None:
        draw_coast(ax, x, y, *places)
    if title is None:
        title = field.attrs.get("long_name", field.name) or ""
    ax.set_title(plain(title))
    add_colorbar(ax, mesh, field.attrs.get("units", ""))
    return ax


def mark_dropped(flags: Any, ax: Any) -> None:
    """Colour the cells whose pixels were screened out, by the reason, and add a legend."""
    colors = require("matplotlib.colors", "plot")
    patches = require("matplotlib.patches", "plot")
    flags = _upright(flags)
    x, y, _ = _x_and_y(flags)
    value_of = dict(zip(flags.flag_meanings.split(), flags.flag_values, strict=True))
    handles = []
    for reason, (label, color) in _DROPPED.items():
        is_dropped = flags.values == value_of[reason]
        if is_dropped.any():
            shown = np.where(is_dropped, 1.0, np.nan)
            ax.pcolormesh(x, y, shown, cmap=colors.ListedColormap([color]), rasterized=True)
            handles.append(patches.Patch(color=color, label=label))
    if handles:
        ax.legend(handles=handles, loc="upper left", fontsize="small")


def plot_fill(dataset: Any, observed: Any, name: str | None = None, ax: Any = None) -> Any:
    """Draw the data, the mean and the standard deviation side by side.

    Pixels that `spatialest.fill` dropped as cloud are marked on the data.

    Parameters
    ----------
    dataset : xarray.Dataset
        One map, from `spatialest.fill` or `spatialest.predict_grid`.
    observed : array-like
        The data on the same grid, with NaN in the gaps.
    name : str, optional
        The variable. By default it is the first.
    ax : sequence of three matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of three matplotlib.axes.Axes

    Examples
    --------
    >>> import xarray
    >>> field = xarray.DataArray(np.eye(3), dims=("y", "x"))
    >>> dataset = xarray.Dataset({"height": field, "height_std": field + 1})
    >>> [panel.get_title() for panel in plot_fill(dataset, field)]
    ['Data', 'Mean', 'Standard deviation']
    """
    name = name or next(iter(dataset))
    mean = dataset[name]
    std = dataset[f"{name}_std"]
    if mean.ndim != 2:
        raise ValueError(f"A map needs two dimensions, not {mean.dims}. Select a slice first.")
    if ax is None:
        ax = new_map_axes(mean, n_panels=3)

    shared_style = color_style(mean)
    plot_map(mean.copy(data=observed), ax[0], "Data", **shared_style)
    if f"{name}_flag" in dataset:
        mark_dropped(dataset[f"{name}_flag"], ax[0])
    plot_map(mean, ax[1], "Mean", **shared_style)
    plot_map(std, ax[2], "Standard deviation", cmap=STD_COLORMAP)
    ax[0].figure.suptitle(plain(mean.attrs.get("long_name", name)))
    return ax
