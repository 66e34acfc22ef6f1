"""Let a prediction's scale follow the roughness of the target's nearest neighbours.

The kriging variance is multiplied by the *inflation* (df - 2 + Q) / (df + m). A prediction has many
neighbours, most of them far away, and their Q would average the local roughness out. So the
inflation is a geometric mean,

    inflation = nearest^w · all^(1 - w),

of that from as many nearest neighbours as the fit used, and that from all. Among the data the
nearest count most. In a gap the error comes from longer scales, of which the others tell more. The
far neighbours also move the mean, so where they are much rougher than the nearest, as at the edge
of a flat patch, a share of their inflation is a lower bound.

How far a target lies from the data is judged by the kriging variance of its field, without the
noise. Where most values are repeats at a few stations, the noise would make any place seem close to
one. The rule is this library's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialest._utils.typing import Booleans, Floats, Integers
from spatialest.nnrcm._graph import AFTER_ALL_RANKS
from spatialest.nnrcm._kriging import KrigingResult, krige
from spatialest.nnrcm._settings import NNRCMSettings
from spatialest.nnrcm._sites import CovarianceArrays, target_sites
from spatialest.nnrcm.prediction._data import ConditioningData
from spatialest.nnrcm.prediction._tails import Tails, fit_tails
from spatialest.persistence import stored

# The weight w deep in a gap. Tuned on gaps held out of six training sets, where 0 to 0.4 gave
# nearly the same CRPS, and this gave the best coverage.
_WEIGHT_IN_GAP = 0.2
# The weight among the data. It is a judgement, with no record of tuning.
_WEIGHT_AMONG_DATA = 0.9
# The inflation is at least this times (1 - w) times that from all neighbours. On blocks held out of
# three fields with flat patches, 0.2 covered too little, and 1 cost 4% of the CRPS on other fields.
_MIN_SHARE_OF_ALL = 0.5
# So many nodes give the width of their errors' 95% interval to about 2%.
_SAMPLE_SIZE = 4000
# An entry of the inverse of the mixing matrix, or a share of a variance, below this is rounding.
_ZERO_TOL = 1e-12


def _without_noise(kriged: KrigingResult, noise: float) -> Floats:
    """Return the kriging variances of the field, which stay positive in spite of rounding."""
    return np.maximum(kriged.variances - noise, _ZERO_TOL * kriged.variances)


@stored("nnrcm.roughness")
@dataclass(frozen=True)
class LocalRoughness:
    """What is needed to weigh the nearest neighbours' inflation.

    Attributes
    ----------
    n_nearest : int
        The number of nearest neighbours of each variable.
    sources : ndarray of bool, of shape (2q, q)
        For each observable and then each latent field, the data's variables that make it up.
    median_variances : ndarray of shape (q,)
        The median kriging variance of each of the data's variables, given its earlier neighbours.
        A target whose own is far larger lies in a gap.
    noise : ndarray of shape (q,)
        The error variances, which are taken from both before they are compared.
    weight_in_gap : float
        The weight w of such a target.
    min_share_of_all : float
        The inflation's lower bound, over (1 - w) times the inflation from all neighbours.
    tails : list of Tails or None, optional
        The tails of each of the data's variables, where they are heavier than the model's.
    """

    n_nearest: int
    sources: Booleans
    median_variances: Floats
    noise: Floats
    weight_in_gap: float = _WEIGHT_IN_GAP
    min_share_of_all: float = 0.0
    tails: list[Tails | None] | None = None

    @classmethod
    def build(
        cls,
        covariance: CovarianceArrays,
        data: ConditioningData,
        df: float,
        settings: NNRCMSettings,
    ) -> "LocalRoughness":
        """Return the rule for this data, under a model with ``df`` degrees of freedom."""
        nodes = data.nodes
        n_nearest = settings.n_neighbors
        # Latent values are smoothed, so their errors are no sample. A user's df is left to hold.
        fits_tails = not data.is_latent and settings.df is None
        tails: list[Tails | None] = [None] * nodes.n_variables
        noise = covariance.noise[: nodes.n_variables]
        median_variances = np.empty(nodes.n_variables)
        for variable, search in enumerate(data.searches):
            members = np.flatnonzero(nodes.variables == variable)
            sample = members[:: len(members) // _SAMPLE_SIZE + 1]
            positions = nodes.metric.positions(nodes.points[sample])
            neighbors = search.nearest_in_space(positions, nodes.ranks[sample], n_nearest)
            slots = np.full(n_nearest + 1, variable)
            kriged = krige(covariance, slots, data.sites, neighbors, data.sites[sample])
            median_variances[variable] = np.median(_without_noise(kriged, noise[variable]))
            if fits_tails:
                errors = kriged.errors / np.sqrt(kriged.variances * kriged.inflation(df))
                tails[variable] = fit_tails(errors[kriged.counts == n_nearest], df + n_nearest)

        mixing = settings.mixing
        identity = np.eye(len(mixing))
        if data.is_latent:
            fields_from_data = np.vstack([mixing, identity])
        else:
            fields_from_data = np.vstack([identity, np.linalg.inv(mixing)])
        sources = np.abs(fields_from_data) > _ZERO_TOL
        return cls(
            n_nearest, sources, median_variances, noise, _WEIGHT_IN_GAP, _MIN_SHARE_OF_ALL, tails
        )

    def krige_from_nearest(
        self, covariance: CovarianceArrays, data: ConditioningData, points: Floats
    ) -> list[KrigingResult]:
        """Return each of the data's variables at the points, from its nearest and less noise."""
        positions = data.nodes.metric.positions(points)
        targets = target_sites(points, data.sites)
        ranks = np.full(len(points), AFTER_ALL_RANKS)
        results = []
        for variable, search in enumerate(data.searches):
            neighbors = search.nearest_in_space(positions, ranks, self.n_nearest)
            slots = np.full(self.n_nearest + 1, variable)
            kriged = krige(covariance, slots, data.sites, neighbors, targets)
            results.append(replace(kriged, variances=_without_noise(kriged, self.noise[variable])))
        return results

    def blend(
        self, field: int, nearest: list[KrigingResult], inflation_of_all: Floats, df: float
    ) -> tuple[Floats, float]:
        """Return the inflation and the degrees of freedom of the field in row ``field``."""
        used = np.flatnonzero(self.sources[field])
        quadratic_forms = np.sum([nearest[v].quadratic_forms for v in used], axis=0)
        count = sum(nearest[v].counts[0] for v in used)  # It is the same for all targets.
        inflation_of_nearest = (df - 2 + quadratic_forms) / (df + count)
        # It is 1 or more among the data, and falls towards 0 in a gap.
        closeness = np.mean([self.median_variances[v] / nearest[v].variances for v in used], axis=0)
        weight = np.interp(closeness, (0, 1), (self.weight_in_gap, _WEIGHT_AMONG_DATA))
        inflation = inflation_of_nearest**weight * inflation_of_all ** (1 - weight)
        inflation = np.maximum(inflation, self.min_share_of_all * (1 - weight) * inflation_of_all)
        tails = self._heaviest_tails(used) or Tails(df + count, 1.0)
        return tails.factor * inflation, tails.df

    def _heaviest_tails(self, variables: Integers) -> Tails | None:
        """Return the fitted tails, if any, of a field that is made up of these variables."""
        if self.tails is None:
            return None
        fitted = filter(None, (self.tails[variable] for variable in variables))
        return min(fitted, key=lambda tails: tails.df, default=None)
