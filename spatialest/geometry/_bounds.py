"""The extent of data that may be spread over MPI ranks, and may cross the date line."""

from collections.abc import Iterable

import numpy as np

from spatialest._utils.typing import Floats, Gather
from spatialest.geometry._surface import LONGITUDE_TOL, Geometry, wrap_longitude

# Longitudes that span this many degrees count as the whole circle. Derived: a global grid of one
# degree spans 359, and the rest allows for rounding.
_GLOBAL_SPAN = 358.9


def longitude_span(longitude: Floats) -> tuple[float, float]:
    """Return the ends of the shortest arc that holds every longitude.

    Parameters
    ----------
    longitude : ndarray
        At least one value, in degrees.

    Returns
    -------
    west, east : float
        ``west`` is in -180..180, and ``east`` is above 180 if the arc crosses the date line.

    Examples
    --------
    >>> longitude_span(np.array([-170.0, 175.0]))
    (175.0, 190.0)
    """
    ordered = np.unique(wrap_longitude(longitude))
    # The arc is the circle less its widest gap. The first gap is the one across the date line,
    # and it wins a tie.
    gaps = np.diff(ordered, prepend=ordered[-1] - 360.0)
    widest = int(np.argmax(gaps))
    if gaps[0] >= gaps[widest] - LONGITUDE_TOL:
        return float(ordered[0]), float(ordered[-1])
    return float(ordered[widest]), float(ordered[widest - 1] + 360.0)


def bounds_of(array: Floats, gather: Gather) -> Floats:
    """Return each column's lowest and highest value over all ranks.

    Parameters
    ----------
    array : ndarray of shape (n_rows, n_columns) or (n_rows,)
        This rank's rows, which may be none.
    gather : callable
        Returns a list of every rank's value, as a pool's ``gather`` does.

    Returns
    -------
    ndarray of shape (2, n_columns)
        The lowest values, and then the highest.

    Examples
    --------
    >>> bounds_of(np.array([[1.0, 9.0], [3.0, 5.0]]), lambda value: [value]).tolist()
    [[1.0, 5.0], [3.0, 9.0]]
    """
    columns = array.T if array.ndim > 1 else array[None]
    if len(columns) == 0:
        return np.empty((2, 0))
    # For a few long columns, this is several times faster than array.min(axis=0).
    own = [(column.min(initial=np.inf), column.max(initial=-np.inf)) for column in columns]
    by_rank = np.array(gather(own))
    return np.array([by_rank[..., 0].min(axis=0), by_rank[..., 1].max(axis=0)])


def coordinate_bounds(chunks: Iterable[Floats], geometry: Geometry, gather: Gather) -> Floats:
    """Return each coordinate's range over all ranks, with longitudes as the shortest arc.

    Parameters
    ----------
    chunks : iterable of ndarray of shape (n_rows, n_coordinates)
        This rank's coordinates, in any number of parts.
    geometry : Geometry
        The surface that they lie on.
    gather : callable
        Returns a list of every rank's value, as a pool's ``gather`` does.

    Returns
    -------
    ndarray of shape (n_coordinates, 2)
        Each coordinate's low and high end. This is the transpose of the layout of `bounds_of`.

    Examples
    --------
    >>> from spatialest.geometry import SPHERE
    >>> chunks = [np.array([[170.0, 5.0]]), np.array([[-175.0, 8.0]])]
    >>> coordinate_bounds(chunks, SPHERE, lambda value: [value]).tolist()
    [[170.0, 185.0], [5.0, 8.0]]
    """
    corners = []
    # The two extreme longitudes within each degree stand for all of them, in bounded memory.
    westmost = np.full(360, np.inf)
    eastmost = np.full(360, -np.inf)
    for coordinates in chunks:
        if len(coordinates) == 0:
            continue
        corners += list(bounds_of(coordinates, lambda own: [own]))
        if geometry.is_sphere:
            longitude = wrap_longitude(coordinates[:, 0])
            degree = np.minimum(longitude + 180, 359).astype(np.intp)
            np.minimum.at(westmost, degree, longitude)
            np.maximum.at(eastmost, degree, longitude)

    all_corners = np.array([corner for of_rank in gather(corners) for corner in of_rank])
    bounds = np.column_stack([all_corners.min(axis=0), all_corners.max(axis=0)])
    if geometry.is_sphere:
        extremes = np.concatenate([westmost, eastmost])
        west, east = longitude_span(np.concatenate(gather(extremes[np.isfinite(extremes)])))
        bounds[0] = (west, east) if east - west < _GLOBAL_SPAN else (-180, 180)
    return bounds
