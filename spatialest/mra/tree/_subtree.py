"""A subtree with its rows: the unit of work that one worker takes."""

from dataclasses import dataclass, replace

from spatialest._utils.typing import Floats
from spatialest.geometry import Geometry
from spatialest.kernels import Kernel
from spatialest.mra.tree._space_time import knot_sites
from spatialest.mra.tree._tree import Tree
from spatialest.persistence import stored
from spatialest.validation import Rows


@stored("mra.sites")
@dataclass(frozen=True)
class Sites:
    """Rows as a kernel sees them.

    Attributes
    ----------
    table : ndarray of shape (n_rows, n_features)
        Each row's site: its point and, for a nonstationary kernel, the parameters' factors there.
    known_noise : ndarray of shape (n_rows, 1) or (n_rows, 0)
        The noise variance that the user gave or the kernel carries, if there is any.
    """

    table: Floats
    known_noise: Floats

    @classmethod
    def from_rows(cls, rows: Rows, kernel: Kernel, geometry: Geometry) -> "Sites":
        known_noise = rows.known_noise
        kernel_noise = kernel._noise_variance(rows.points, geometry)
        if kernel_noise is not None:
            known_noise = (known_noise.sum(axis=1) + kernel_noise)[:, None]
        return cls(kernel._sites(rows.points, geometry), known_noise)

    def total_noise(self, nugget: float) -> Floats:
        """Return each row's noise variance: what is known, plus the ``nugget`` that all share."""
        return self.known_noise.sum(axis=1) + nugget


@stored("mra.subtree")
@dataclass(frozen=True)
class Subtree:
    """A tree, its rows in the order of the leaves, and the sites of its rows and knots.

    With a ``deferred_kernel`` the sites are bare points, and `with_sites` evaluates them for use.
    """

    tree: Tree
    rows: Rows
    row_sites: Sites
    knot_sites: Floats
    deferred_kernel: Kernel | None = None

    @classmethod
    def from_rows(cls, tree: Tree, rows: Rows, deferred_kernel: Kernel | None = None) -> "Subtree":
        """Return the subtree whose sites are bare points."""
        return cls(tree, rows, Sites(rows.points, rows.known_noise), tree.knots, deferred_kernel)

    def with_sites(self) -> "Subtree":
        """Return the subtree as inference needs it."""
        return self if self.deferred_kernel is None else self.with_kernel(self.deferred_kernel)

    def with_kernel(self, kernel: Kernel) -> "Subtree":
        """Return the subtree with this kernel's sites."""
        geometry = self.tree.lattice.geometry
        return replace(
            self,
            row_sites=Sites.from_rows(self.rows, kernel, geometry),
            knot_sites=knot_sites(kernel, self.tree.knots, self.tree.lattice),
            deferred_kernel=None,
        )
