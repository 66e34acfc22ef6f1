"""The predictive distribution at new places (section 2.2.2).

The paper draws Φ, Γ and then a value. Integrating the first two out gives the Student-t of
`_kriging`, so no sampling is needed. Its variance is then widened by what the uncertainty of the
fixed effects, and of any latent values, passes on through the kriging weights.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spatialest._utils.typing import Floats, Integers
from spatialest.distributions import StudentT
from spatialest.executors._base import WorkerPool
from spatialest.geometry._lattice import spatial_order
from spatialest.nnrcm._cross_covariance import CrossCovariance
from spatialest.nnrcm._fixed_effects import FixedEffects
from spatialest.nnrcm._settings import NNRCMSettings
from spatialest.nnrcm._sites import CovarianceArrays
from spatialest.nnrcm.prediction._conditional import Conditional
from spatialest.nnrcm.prediction._data import ConditioningData
from spatialest.nnrcm.prediction._patch_kriging import krige_patches
from spatialest.nnrcm.prediction._patches import Patches
from spatialest.nnrcm.prediction._roughness import LocalRoughness
from spatialest.persistence import stored

# The least and the most targets in one task. They affect speed alone, and are judgements: a patch
# that two tasks share is factored twice, while a few tasks are needed to keep workers busy.
_CHUNK_SIZES = (1024, 8192)
_WANTED_CHUNKS = 8

Chunk = tuple[Floats, Floats]  # Some targets' points and covariates.


def split_targets(points: Floats, covariates: Floats) -> tuple[list[Chunk], Integers]:
    """Return chunks of targets that are near each other, and each target's row in them all."""
    order = spatial_order(points)
    size = np.clip(len(points) // _WANTED_CHUNKS, *_CHUNK_SIZES)
    parts = np.split(order, np.arange(size, len(points), size))
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    return [(points[part], covariates[part]) for part in parts], rows


@stored("nnrcm.model")
@dataclass(frozen=True)
class NNRCMModel:
    """A fitted marginal or hierarchical model.

    Attributes
    ----------
    data : ConditioningData
        The values that predictions condition on.
    covariance : CrossCovariance
        It covers 3q variables: those of ``data``, the observable fields, and the latent fields.
    noise : ndarray of shape (q,)
        The error variances. In the marginal model they are part of the random covariance.
    df : float
        The degrees of freedom.
    fixed_effects : FixedEffects
        The trends.
    n_neighbors : int
        A target's neighbours of each variable.
    roughness : LocalRoughness, optional
        It is None if a target has no more neighbours than a value had in the fit.
    shares_neighbors : bool
        Whether targets are predicted in overlapping patches, or else each from its own neighbours.
    alone : list of NNRCMModel or None, optional
        Each variable's own model, which predicts where the other variables tell little.
    """

    data: ConditioningData
    covariance: CrossCovariance
    noise: Floats
    df: float
    fixed_effects: FixedEffects
    n_neighbors: int
    roughness: LocalRoughness | None = None
    shares_neighbors: bool = True
    alone: "list[NNRCMModel | None] | None" = None

    @classmethod
    def build(
        cls,
        data: ConditioningData,
        latent: CrossCovariance,
        noise: Floats,
        df: float,
        fixed_effects: FixedEffects,
        settings: NNRCMSettings,
    ) -> "NNRCMModel":
        """Return the model whose latent fields have the covariance ``latent``."""
        mixing = settings.mixing
        identity = np.eye(len(mixing))
        data_mixing = identity if data.is_latent else mixing
        covariance = latent.mixed(np.vstack([data_mixing, mixing, identity]))
        model = cls(data, covariance, noise, df, fixed_effects, settings.n_predict_neighbors)
        if max(data.nodes.neighbor_counts(model.n_neighbors)) <= settings.n_neighbors:
            return model
        roughness = LocalRoughness.build(model.to_arrays(), data, df, settings)
        return replace(model, roughness=roughness)

    @property
    def n_variables(self) -> int:
        """The number q."""
        return len(self.noise)

    @property
    def slot_variables(self) -> Integers:
        """The variable of each column of `find_neighbors`."""
        counts = self.data.nodes.neighbor_counts(self.n_neighbors)
        return np.repeat(np.arange(self.n_variables), counts)

    def to_arrays(self) -> CovarianceArrays:
        """Return the covariance for kriging, in which only observations have noise."""
        noise = np.zeros(3 * self.n_variables)
        if not self.data.is_latent:
            noise[: self.n_variables] = self.noise
        return self.covariance.to_arrays(self.data.nodes.points.shape[1], noise)

    def find_neighbors(self, points: Floats) -> Integers:
        """Return each target's neighbours among the data: the nearest, and others spread wider."""
        positions = self.data.nodes.metric.positions(points)
        counts = self.data.nodes.neighbor_counts(self.n_neighbors)
        by_variable = [
            search.nearest_multiscale(positions, count)
            for search, count in zip(self.data.searches, counts, strict=True)
        ]
        return np.hstack(by_variable)

    def conditionals(
        self, covariance: CovarianceArrays, chunk: Chunk, *, latent: bool = False
    ) -> list[Conditional]:
        """Return each observable field with its trend or, with ``latent``, each latent field."""
        points, covariates = chunk
        data = self.data
        q = self.n_variables
        if self.shares_neighbors:
            patches = Patches.overlapping(data, points, self.n_neighbors)
        else:
            patches = Patches.one_for_each(points)
        neighbors = self.find_neighbors(patches.centres)
        n_neighbors = neighbors.shape[1]
        if self.roughness is not None:
            nearest = self.roughness.krige_from_nearest(covariance, data, patches.centres)

        conditionals = []
        for variable in range(q):
            field = q + variable if latent else variable  # Among the 2q that can be predicted.
            own_first = np.argsort(self.slot_variables != variable, kind="stable")
            slots = np.append(self.slot_variables[own_first], q + field)
            kriged = krige_patches(
                covariance, slots, data, patches, neighbors[:, own_first], points
            )
            mean = kriged.means
            deviations = kriged.deviations
            if not latent:
                offset, design = self.fixed_effects.offset_and_design(points, covariates, variable)
                mean = mean + offset + design @ data.effects
                deviations = deviations + design @ data.effect_deviations
            df = self.df + n_neighbors
            inflation = (self.df - 2 + kriged.quadratic_forms) / df
            if self.roughness is not None:
                inflation, df = self.roughness.blend(field, nearest, inflation, self.df)
            # An arithmetic mean would spread one extreme value's inflation over all its patches.
            inflation = np.exp(patches.blend_patches(np.log(inflation)))
            noise = np.full(len(points), self.noise[variable])
            if not data.is_latent:  # The noise is then part of the random covariance.
                noise *= inflation
            gain = 1 - kriged.variances / kriged.first_variances
            conditional = Conditional(
                mean, kriged.variances, inflation, df, noise, deviations, gain
            )
            if self.alone is not None and (own := self.alone[variable]) is not None:
                (separate,) = own.conditionals(own.to_arrays(), chunk, latent=latent)
                conditional = conditional.blend(separate)
            conditionals.append(conditional)
        return conditionals

    def _predict_chunk(
        self, covariance: CovarianceArrays, latent: bool, include_noise: bool, chunk: Chunk
    ) -> Floats:
        """Return the location, the scale and the degrees of freedom, each of shape (n, q)."""
        result = np.empty((3, len(chunk[0]), self.n_variables))
        for variable, field in enumerate(self.conditionals(covariance, chunk, latent=latent)):
            noise = field.noise if include_noise else 0.0
            squared_scale = field.kriging_variance * field.inflation
            added_variance = np.sum(field.deviations**2, axis=1)
            if self.data.is_latent:
                added_variance = added_variance / field.deviations.shape[1] + noise
            else:
                squared_scale += noise
            # A Student-t's variance is its squared scale times df / (df - 2).
            squared_scale += added_variance * (1 - 2 / field.df)
            result[0, :, variable] = field.mean
            result[1, :, variable] = np.sqrt(squared_scale)
            result[2, :, variable] = field.df
        return result

    def predict(
        self,
        points: Floats,
        covariates: Floats,
        pool: WorkerPool,
        bar: Any,
        *,
        latent: bool,
        include_noise: bool,
    ) -> StudentT:
        """Return a column for each observable variable or, with ``latent``, each latent field."""
        task = partial(self._predict_chunk, self.to_arrays(), latent, include_noise)
        chunks, rows = split_targets(points, covariates)
        parts = []
        for part in pool.imap(task, chunks):
            parts.append(part)
            bar.update(part.shape[1])
        return StudentT(*np.concatenate(parts, axis=1)[:, rows])
