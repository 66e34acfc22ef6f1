"""Check an estimator's ``kernel`` argument, and translate scikit-learn's kernels into ours.

Those are multiplied out into a sum of constants times `Matern`, `RBF` or `WhiteKernel`. Their
values are starting points, as in scikit-learn, unless their bounds are "fixed".
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from spatialest.geometry import Geometry
from spatialest.kernels._kernel import Kernel, TermSpec
from spatialest.kernels._matern import Matern


class _TranslatedMatern(Matern):
    """A term whose variance or length scale may be held while the others are optimised."""

    free_variance = True
    free_length_scale = True

    def _term_specs(self, geometry: Geometry, dimension: int) -> list[TermSpec]:
        (spec,) = super()._term_specs(geometry, dimension)
        return [
            replace(
                spec, free_variance=self.free_variance, free_length_scale=self.free_length_scale
            )
        ]


@dataclass(frozen=True)
class _Summand:
    """``factor`` times a kernel, or a bare constant if ``kernel`` is None.

    ``are_fixed`` says of each number in the factor whether its bounds are "fixed".
    """

    kernel: Any
    factor: float = 1.0
    are_fixed: tuple[bool, ...] = ()

    @property
    def is_fixed(self) -> bool:
        """Whether the factor is held. One that the user did not write is estimated."""
        return bool(self.are_fixed) and all(self.are_fixed)


def _unsupported(kernel: Any) -> TypeError:
    return TypeError(
        "Of scikit-learn's kernels, Matern and RBF are supported, with constant factors, sums and "
        f"WhiteKernel, but not {kernel!r}. For another function of distance, use "
        "spatialest.kernels.Isotropic; for a constant or a slope, use trend."
    )


def _multiply_out(kernel: Any) -> list[_Summand]:
    """Return a scikit-learn kernel as a sum of products."""
    from sklearn.gaussian_process import kernels as sklearn_kernels

    kind = type(kernel)
    if kind is sklearn_kernels.Sum:
        return _multiply_out(kernel.k1) + _multiply_out(kernel.k2)
    if kind is sklearn_kernels.ConstantKernel:
        return [_Summand(None, kernel.constant_value, (kernel.hyperparameters[0].fixed,))]
    if kind is sklearn_kernels.WhiteKernel:
        return [_Summand(kernel, kernel.noise_level, (kernel.hyperparameters[0].fixed,))]
    if kind in (sklearn_kernels.Matern, sklearn_kernels.RBF):
        return [_Summand(kernel)]
    if kind is not sklearn_kernels.Product:
        raise _unsupported(kernel)

    products = []
    for left in _multiply_out(kernel.k1):
        for right in _multiply_out(kernel.k2):
            if left.kernel is not None and right.kernel is not None:
                raise _unsupported(kernel)
            factor = left.factor * right.factor
            are_fixed = left.are_fixed + right.are_fixed
            products.append(_Summand(left.kernel or right.kernel, factor, are_fixed))
    return products


def _as_matern(summand: _Summand) -> Matern:
    kernel = summand.kernel
    lengths = np.ravel(kernel.length_scale).tolist()
    length_scale = lengths[0] if len(lengths) == 1 else lengths
    matern = _TranslatedMatern(summand.factor, length_scale, nu=getattr(kernel, "nu", np.inf))
    matern.free_variance = not summand.is_fixed
    matern.free_length_scale = not kernel.hyperparameter_length_scale.fixed
    return matern


def check_kernel(kernel: Any, noise: Any, optimize: Any) -> tuple[Kernel | None, Any]:
    """Return an estimator's kernel as one of ours or None, and its ``noise`` argument to match.

    A `WhiteKernel` stands for the noise, which is held if it is "fixed" or not optimised.
    """
    if isinstance(kernel, Kernel | None):
        return kernel, noise
    # It is slow to import, and seldom needed.
    from sklearn.gaussian_process import kernels as sklearn_kernels

    if not isinstance(kernel, sklearn_kernels.Kernel):
        raise TypeError(
            f"kernel must come from spatialest.kernels or scikit-learn, not be {kernel!r}."
        )
    white = []
    terms: list[Kernel] = []
    for summand in _multiply_out(kernel):
        if summand.kernel is None:
            raise _unsupported(sklearn_kernels.ConstantKernel(summand.factor))
        if isinstance(summand.kernel, sklearn_kernels.WhiteKernel):
            white.append(summand)
        else:
            terms.append(_as_matern(summand))
    if not terms:
        raise ValueError(f"The kernel {kernel!r} is noise alone. Add a Matern or an RBF.")
    if white and noise is not None:
        raise ValueError("The noise is given twice. Leave out either noise or the WhiteKernel.")
    if white and (not optimize or all(summand.is_fixed for summand in white)):
        noise = sum(summand.factor for summand in white)
    return reduce(add, terms), noise
