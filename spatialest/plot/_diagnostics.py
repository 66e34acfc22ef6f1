"""Pictures of how well predictions agree with data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialest.metrics import coverage
from spatialest.plot._maps import new_axes, plain


def plot_coverage(y_true: Any, distributions: Any, ax: Any = None) -> Any:
    """Draw the actual coverage of central intervals against their nominal level.

    ``distributions`` is one predictive distribution, or a dict of them by label. Returns the axes.
    """
    ax, levels = new_axes() if ax is None else ax, np.r_[0.01, np.linspace(0.05, 0.95, 19), 0.99]
    named = distributions if isinstance(distributions, Mapping) else {"model": distributions}
    ax.plot([0, 1], [0, 1], color="0.5", linestyle=":", label="calibrated")
    for label, distribution in named.items():
        actual = [coverage(y_true, distribution, level) for level in levels]
        ax.plot(levels, actual, marker=".", label=plain(label))
    ax.set(xlabel="Nominal coverage", ylabel="Actual coverage", xlim=(0, 1), ylim=(0, 1), aspect=1)
    ax.legend()
    return ax
