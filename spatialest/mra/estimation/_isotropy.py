"""Keep the default kernel's anisotropy only where the data show it.

Places along one line tell nothing of the range across it. That range then drifts wherever chance
leads, and predictions beside the line are wrong. So if the Fisher information leaves the anisotropy
in doubt, an isotropic kernel is fitted too, and the k further parameters must gain

    k (log(n) / 2 + log(longest range / shortest range))

in log-likelihood. The first term is Schwarz's (1978) criterion. The second is the library's own:
along a line, chance gains the most with the most extreme ratios.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialest._estimation.optimize import OptimizeResult
from spatialest.kernels._covariance import Term
from spatialest.kernels._kernel import TermSpec
from spatialest.mra.estimation._composite import CompositeLikelihood

# The anisotropy is in doubt if the logarithm of a ratio of ranges has a greater standard error. By
# judgement: a chance error of 10% does no harm, and so is not worth a second fit.
_MAX_STANDARD_ERROR = 0.1
# Added to the information, so that a parameter that the data says nothing of has an error of 100.
_RIDGE = 1e-4


def anisotropy_is_in_doubt(likelihood: CompositeLikelihood, optimum: OptimizeResult) -> bool:
    """Return whether the first term has an anisotropy that the data determine poorly."""
    labels = likelihood.family.space.labels
    identity = np.eye(len(labels))
    lengths = identity[[label == ("length_scale", 0) for label in labels]]
    tilts = identity[[label == ("tilt", 0) for label in labels]]
    contrasts = np.concatenate([lengths[1:] - lengths[:1], tilts])
    if len(contrasts) == 0:
        return False
    _, information = likelihood.derivatives(optimum.x)
    if not np.isfinite(information).all():
        return True
    covariance = contrasts @ np.linalg.solve(information + _RIDGE * identity, contrasts.T)
    return bool(covariance.diagonal().max() > _MAX_STANDARD_ERROR**2)


def isotropic_specs(specs: Sequence[TermSpec]) -> list[TermSpec]:
    """Return the terms with one length scale each, and no angle."""
    return [
        replace(
            spec,
            term=replace(spec.term, length_scale=spec.term.length_scale[:1], angle=0.0),
            shares_anisotropy=False,
        )
        for spec in specs
    ]


def anisotropy_is_significant(
    likelihood: CompositeLikelihood, anisotropic: OptimizeResult, isotropic: OptimizeResult
) -> bool:
    """Return whether the first maximum beats the second by the criterion above."""
    n_extra = len(anisotropic.x) - len(isotropic.x)
    terms, _ = likelihood.family.space.unpack(anisotropic.x)
    log_ratio = np.ptp(np.log(terms[0].length_scale))
    penalty = n_extra * (np.log(likelihood.blocks.weights.sum()) / 2 + log_ratio)
    return bool(anisotropic.fun - isotropic.fun > likelihood.blocks.chance_inflation * penalty)


def with_all_axes(terms: list[Term], specs: Sequence[TermSpec]) -> list[Term]:
    """Return the terms with a length scale for each axis, wherever ``specs`` has one for each."""
    expanded = []
    for term, spec in zip(terms, specs, strict=True):
        pattern = specs[0] if spec.shares_anisotropy else spec
        lengths = np.broadcast_to(term.length_scale, len(pattern.term.length_scale))
        expanded.append(replace(term, length_scale=tuple(lengths.tolist())))
    return expanded
