"""CRPS against time, for several settings of GPBoost, of MuyGPyS and of ours, on five real sets."""

from functools import partial

import matplotlib.pyplot as plt
import pandas as pd
import point_sets
from common import QUICK, by_name, report, run_parts, timed
from peers import GPBoost, MuyGPyS
from tables import PAGE, destination, in_seconds, write_table

from spatialest import MRAGaussianProcess, NNRCMRegressor, TrigInterpolator, metrics
from spatialest.kernels import Matern

SETS = ["Heaton", "Houses, interpolation", "Mediterranean", "Jason-3", "AIRS, first day"]
OURS = {
    "NN-RCM, fast": NNRCMRegressor(Matern(nu=0.5), n_neighbors=5, n_predict_neighbors=30),
    "NN-RCM": NNRCMRegressor(),
    "M-RA, exponential": MRAGaussianProcess(Matern(nu=0.5)),
    "M-RA": MRAGaussianProcess(),
    "M-RA, nonstationary": MRAGaussianProcess(nonstationary=True),
    "Interpolator": TrigInterpolator(),
}
COLORS = {"GPBoost": "C1", "MuyGPyS": "C2"}
OUR_COLOR = "C0"
MARKERS = "o^sDP*"


def gpboost(data, has_linear_trend, n_neighbors, params=None, n_predict_neighbors=None):
    peer = GPBoost(data, has_linear_trend)
    peer.fit(params, cov_function="exponential", num_neighbors=n_neighbors)
    return peer.predict(n_predict_neighbors)


def muygpys(data, has_linear_trend):
    return MuyGPyS(data, has_linear_trend).fit(nu=0.5).predict()


PEERS = {
    "GPBoost, fast": partial(gpboost, n_neighbors=5, params={"delta_rel_conv": 1e-3}),
    "GPBoost": partial(gpboost, n_neighbors=10),
    "GPBoost, accurate": partial(gpboost, n_neighbors=20, n_predict_neighbors=100),
    "MuyGPyS": muygpys,
}


def measure(name):
    """Return each model's seconds and CRPS on a set."""
    data = point_sets.load(name)
    models = {}
    for label, peer in PEERS.items():
        # The competition's entries had a linear trend, and the peers gain by it there.
        models[label] = partial(peer, has_linear_trend=name == "Heaton")
    for label, model in OURS.items():
        models[label] = partial(point_sets.fit_and_predict, model)
        models[label](point_sets.thinned(data, 25_000))  # Compiles.
    results = {}
    for label, predict in models.items():
        seconds, predicted = timed(predict, data)
        results[label] = {"seconds": seconds, "CRPS": metrics.crps(data.y_test, predicted)}
        report(f"{name}, {label}", results[label])
    return pd.DataFrame(results).T


def on_frontier(results):
    """Return the labels of the models that are more accurate than all faster ones."""
    crps = results.sort_values("seconds")["CRPS"]
    return crps.index[crps == crps.cummin()]


def draw(by_set):
    figure, axes = plt.subplots(2, 3, figsize=(9, 5.4), layout="constrained")
    for ax, (name, results) in zip(axes.flat, by_set.items(), strict=False):
        best = results.loc[on_frontier(results)]
        ends = [*best["seconds"], results["seconds"].max()]
        ax.stairs(best["CRPS"], ends, baseline=None, color="0.6", label="The best in that time")
        for family in (OURS, PEERS):
            for label, marker in zip(family, MARKERS, strict=False):
                color = COLORS.get(label.split(",")[0], OUR_COLOR)
                ax.plot(*results.loc[label], marker, color=color, label=label)
        ax.set(title=name, xscale="log", xlabel="Seconds to fit and predict", ylabel="CRPS")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    for ax in axes.flat[len(by_set) :]:
        ax.axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", fontsize="small")
    figure.savefig(destination(PAGE.with_name("figures") / "frontier.png"), dpi=110)


def frontier():
    by_set = {name: measure(name) for name in (SETS[:2] if QUICK else SETS)}
    rows = {label: {"Model": label} for label in PEERS | OURS}
    for name, results in by_set.items():
        for label, (seconds, crps) in results.iterrows():
            cell = f"{crps:.3f} in {in_seconds(seconds)}"
            rows[label][name] = f"**{cell}**" if label in on_frontier(results) else cell
    write_table("frontier", list(rows.values()), has_times=True)
    draw(by_set)


if __name__ == "__main__":
    run_parts(by_name(frontier))
