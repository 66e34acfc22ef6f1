"""The gaps of some layers, given their observed cells.

With the precision Q, the gaps g have the mean x_g that solves

    Q_gg x_g = −Q_go y,

and adding (Q^½ z)_g to the right side, for white z, makes that a joint draw. Conjugate gradients
solve it. Their preconditioner adds up a term for each of a series of ever coarser lattices: on each
it is (Q + εI)⁻¹ for the waves that the lattice has, within the cells that hold no observation. So a
wide gap is corrected at its own scale, and takes about as many steps as a narrow one. One more term
does the same for the strongest patterns, which are free only in the cells that no layer saw.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialest._utils.typing import Booleans, Floats
from spatialest.stack._cosines import to_cells, to_waves
from spatialest.stack._spectrum import Filter, Spectrum, frequencies, halved

# ε, as a share of the mean of Q's eigenvalues on a lattice. On six real stacks, anything from 0.03
# to 0.1 took the fewest steps, and 0.003 took twice as many.
_DAMPING = 0.05
# A pattern has a term of its own if ε would halve it or worse. Four halve the steps on land.
_MOST_PATTERNS = 4


@dataclass(frozen=True)
class _Level:
    """``taper`` weighs the finer lattice's waves, so that they pass to this one locally."""

    gaps: Floats
    taper: Floats
    smoother: Filter
    work: Floats


def _smoother(spectrum: Spectrum, shape: tuple[int, ...]) -> Filter:
    """Return (Q + εI)⁻¹ on a coarser lattice, with ε scaled within each band as Q is."""
    members = spectrum.bands.members_within(shape)
    density = spectrum.density[: shape[0], : shape[1]].ravel()
    inverses = 1 / spectrum.eigenvalues
    totals = np.zeros(len(inverses))
    counts = np.zeros(len(inverses))
    for band, own in enumerate(members):
        totals[band] = np.sum(1 / density[own], dtype=float)
        counts[band] = len(own)
    damping = _DAMPING * totals @ inverses.mean(axis=1) / counts.sum()
    usual = counts / np.where(counts > 0, totals, 1)
    damped = 1 / (inverses + damping * usual[:, None])
    return Filter(members, density, spectrum.with_eigenvalues(damped))


class Posterior:
    """The distribution of the ``gaps``. Its methods return new arrays."""

    def __init__(self, spectrum: Spectrum, gaps: Booleans) -> None:
        self.spectrum = spectrum
        self._precision = spectrum.power(-1)
        self._levels: list[_Level] = []
        inside = gaps.astype(np.float32)
        while not self._levels or inside.any():
            rows, columns = (np.cos(np.pi * each / 2) for each in frequencies(inside.shape))
            taper = (rows * columns).astype(np.float32)[..., None]
            self._levels.append(
                _Level(inside, taper, _smoother(spectrum, inside.shape), inside.copy())
            )
            if max(inside.shape[:2]) == 1:
                break
            inside = np.floor(halved(inside))
        self._unseen = None
        never_seen = np.asarray(gaps.all(axis=2, keepdims=True))
        variances, loadings = spectrum.leading_patterns()
        is_damped = variances * np.mean(1 / variances) > 1 / _DAMPING
        if is_damped.any() and never_seen.any():
            loadings = loadings[:, is_damped][:, :_MOST_PATTERNS]
            covariances = np.linalg.inv(loadings.T @ spectrum.precisions @ loadings)
            patterns = replace(spectrum, covariances=covariances)
            holes = never_seen.repeat(loadings.shape[1], axis=2)
            self._unseen = (
                np.nonzero(never_seen[..., 0]),
                loadings.astype(np.float32),
                Posterior(patterns, holes),
            )

    def _precondition(self, residual: Floats, number: int = 0) -> Floats:
        """The result is overwritten by the next call."""
        level = self._levels[number]
        waves = to_waves(residual, level.work)
        coarse = None
        if number + 1 < len(self._levels):
            coarser = self._levels[number + 1]
            corner = np.s_[: coarser.gaps.shape[0], : coarser.gaps.shape[1]]
            restricted = to_cells(waves[corner] * coarser.taper)
            restricted *= coarser.gaps
            coarse = to_waves(self._precondition(restricted, number + 1), restricted)
            coarse *= coarser.taper
        waves = level.smoother.of_waves(waves)
        if coarse is not None:
            waves[corner] += coarse
        result = to_cells(waves)
        result *= level.gaps
        if number == 0 and self._unseen is not None:
            cells, loadings, patterns = self._unseen
            along = np.zeros_like(patterns._levels[0].gaps)
            along[cells] = residual[cells] @ loadings
            result[cells] += patterns._precondition(along)[cells] @ loadings.T
        return result

    def solve(
        self, start: Floats, tolerance: float, noise: Floats | None = None, most_steps: int = 200
    ) -> Floats:
        """Return the mean or, with white ``noise`` in the cosine basis, a draw.

        ``start`` holds the observations, and a guess in the gaps. ``tolerance`` is about the error
        that is left in a usual gap, as a share of its standard deviation.
        """
        gaps = self._levels[0].gaps
        waves = -self._precision.of_waves(to_waves(start))
        if noise is not None:
            waves += self.spectrum.power(-0.5).of_waves(noise.copy())
        residual = to_cells(waves)
        residual *= gaps
        solution = start.copy()
        direction = self._precondition(residual).copy()
        size = float(np.vdot(residual, direction))
        enough = tolerance**2 * float(gaps.sum())
        for _ in range(most_steps):
            if size <= enough:
                break
            image = self._precision(direction, self._levels[0].work)
            image *= gaps
            step = size / float(np.vdot(direction, image))
            image *= step
            residual -= image
            solution += np.multiply(direction, step, out=image)
            image = self._precondition(residual)
            previous = size
            size = float(np.vdot(residual, image))
            if size < enough:
                # Only part of the last step is kept, so that the answer does not jump when a small
                # change in the data costs one step more.
                solution -= step * ((enough - size) / (previous - size)) ** 0.5 * direction
            direction *= size / previous
            direction += image
        return solution
