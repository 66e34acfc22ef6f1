"""The plane and the sphere, both as points in Euclidean space.

*Coordinates* are what users give, and *points* are what distances are measured between. On the
plane they are the same. On a sphere of radius R, longitude λ and latitude φ become the point

    R (cos φ cos λ, cos φ sin λ, sin φ).

Distances there are chords, in km, so any covariance that is valid in three dimensions is valid on
the sphere (Huang et al. 2021, section 2.3).

In a space-time model, a point has its time as one more column, the last. Time is never one of the
coordinates, and has a unit of its own, so distances must be taken between `Geometry.places`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats
from spatialest.persistence import stored

EARTH_RADIUS_KM = 6371.0088  # The mean radius of the WGS 84 ellipsoid.
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
# An allowance for rounding when longitudes are compared, in degrees. It is 0.1 mm.
LONGITUDE_TOL = 1e-9


@stored("geometry.surface")
@dataclass(frozen=True)
class Geometry:
    """The surface that the data lies on.

    Parameters
    ----------
    radius : float
        The sphere's radius in km, or 0 for a plane of one to three dimensions.
    has_time : bool, default=False
        Whether points have their time in a last column.

    Examples
    --------
    >>> Geometry(radius=2.0).to_points(np.array([[90.0, 0.0]])).round(9)
    array([[0., 2., 0.]])
    """

    radius: float
    has_time: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release has the radius alone.
        self.__dict__.update({"has_time": False, **state})

    @property
    def is_sphere(self) -> bool:
        """Whether coordinates are longitude and latitude."""
        return self.radius > 0

    @property
    def without_time(self) -> "Geometry":
        """The same surface, for points that are only places."""
        return replace(self, has_time=False)

    def places(self, points: Floats) -> Floats:
        """Return a view of the spatial columns of points, or of their bounds or extents."""
        return points[..., :-1] if self.has_time else points

    def n_spatial_columns(self, dimension: int) -> int:
        """Return how many of a point's ``dimension`` columns are not time."""
        return dimension - 1 if self.has_time else dimension

    def to_points(self, coordinates: Floats, times: Floats | None = None) -> Floats:
        """Return the point at each row of coordinates, in a new C-ordered array.

        With ``times``, those are its last column. Without, the result holds places alone.
        """
        if times is not None:
            return np.column_stack([self.to_points(coordinates), times])
        if not self.is_sphere:
            return np.array(coordinates, dtype=np.float64, order="C")
        # Wrapping first gives 350° and -10° the same point, to the last bit.
        longitude = np.radians(wrap_longitude(coordinates[:, 0]))
        latitude = np.radians(coordinates[:, 1])
        distance_from_axis = self.radius * np.cos(latitude)
        points = np.empty((len(coordinates), 3))
        points[:, 0] = distance_from_axis * np.cos(longitude)
        points[:, 1] = distance_from_axis * np.sin(longitude)
        points[:, 2] = self.radius * np.sin(latitude)
        return points

    def to_coordinates(self, points: Floats) -> Floats:
        """Return coordinates, without time. Longitudes are in -180..180; a plane gets a view."""
        if not self.is_sphere:
            return self.places(points)
        x, y, z = points.T[:3]
        longitude = np.arctan2(y, x)
        latitude = np.arctan2(z, np.sqrt(x * x + y * y))
        return np.degrees(np.column_stack([longitude, latitude]))

    def surface_dimension(self, points: Floats) -> int:
        """Return the number of coordinates of these points, which on the sphere is 2."""
        return 2 if self.is_sphere else self.n_spatial_columns(points.shape[1])

    def step(self, points: Floats, axis: int, length: float) -> Floats:
        """Return the points moved by ``length`` along an axis.

        On the sphere they follow the great circle that sets off east (axis 0) or north (axis 1).
        """
        if not self.is_sphere:
            return points + length * np.eye(points.shape[1])[axis]
        angle = length / self.radius
        places = points[:, :3]
        directions = east_and_north(places)[axis]
        moved = points.copy()
        moved[:, :3] = np.cos(angle) * places + self.radius * np.sin(angle) * directions
        return moved


PLANE = Geometry(0.0)
SPHERE = Geometry(EARTH_RADIUS_KM)


def get_geometry(name: str) -> Geometry:
    """Return the surface that an estimator's ``geometry`` argument names.

    Parameters
    ----------
    name : {"plane", "sphere"}
        The sphere is the Earth.

    Returns
    -------
    Geometry

    Examples
    --------
    >>> get_geometry("sphere")
    Geometry(radius=6371.0088, has_time=False)
    """
    if not isinstance(name, str) or name not in ("plane", "sphere"):
        raise ValueError(f"geometry must be 'plane' or 'sphere', not {name!r}.")
    return SPHERE if name == "sphere" else PLANE


def east_and_north(points: Floats) -> tuple[Floats, Floats]:
    """Return the unit tangent vectors at points on a sphere.

    Parameters
    ----------
    points : ndarray of shape (n_points, 3)
        Only their directions from the centre matter.

    Returns
    -------
    east, north : ndarray of shape (n_points, 3)

    Examples
    --------
    >>> east, north = east_and_north(np.array([[5.0, 0.0, 0.0]]))
    >>> float(east[0, 1]), float(north[0, 2])
    (1.0, 1.0)
    """
    longitude = np.arctan2(points[:, 1], points[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(points))])
    up = points / np.linalg.norm(points, axis=1, keepdims=True)
    return east, np.cross(up, east)


def wrap_longitude(longitude: Floats, west: float = -180.0) -> Floats:
    """Return longitudes shifted by whole turns into ``[west, west + 360)``.

    Parameters
    ----------
    longitude : ndarray
        In degrees.
    west : float, default=-180.0
        The western end of the range.

    Returns
    -------
    ndarray
        Values that were in the range already are unchanged to the last bit.

    Examples
    --------
    >>> wrap_longitude(np.array([350.0, 180.0, 0.1])).tolist()
    [-10.0, -180.0, 0.1]
    """
    n_turns = np.floor((longitude - west) / 360.0)
    return longitude - 360.0 * n_turns
