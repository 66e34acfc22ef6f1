"""BGLDownscaler: Tasmania, Iberia, and the paper's size."""

import numpy as np
import pandas as pd
from common import peak_gib, report, run_parts, timed

from spatialest import BGLDownscaler, datasets, metrics

PAPER = {
    "seasons": True,
    "mean": "moving",
    "coupling": "levels",
    "n_eofs": 0.99,
    "fixed_effects": True,
    "calibrate": False,
}


def compare(label, coarse, fine, n_test, by_season=False):
    truth, new = fine[-n_test:], coarse[-n_test:]
    variants = {
        "standard": {"method": "standard"},
        "paper": PAPER,
        "paper, no fixed effects": PAPER | {"fixed_effects": False},
        "default": {},
    }
    for name, options in variants.items():
        seconds, model = timed(BGLDownscaler(**options).fit, coarse[:-n_test], fine[:-n_test])
        rows = {"interpolated": model.interpolate(new)} if name == "standard" else {}
        for row, predicted in (rows | {name: model.predict(new)}).items():
            squares = (predicted - truth) ** 2
            figures = (
                squares.groupby("time.season").mean(...).to_series().to_dict() if by_season else {}
            )
            figures["MSE"] = float(squares.mean())
            if row == name:
                figures |= {
                    "coverage": metrics.coverage(truth, model.predict_distribution(new)),
                    "fit s": seconds,
                }
            report(f"{label}, {row}", figures)
    report("chosen", model.variant_)
    return model


def tasmania():
    """The coarse input is derived from the observations, so it is perfectly in step with them."""
    fine = datasets.fetch_tasmania()
    compare("Tasmania", fine.coarsen(lat=4, lon=4).mean(), fine, 36, by_season=True)


def iberia():
    fine = datasets.fetch_iberia()
    n_test = int((fine.time >= np.datetime64("1997-12-01")).sum())
    compare("NCEP", datasets.fetch_iberia("reanalysis"), fine, n_test)
    past, future = (datasets.fetch_iberia(source) for source in ("historical", "rcp85"))
    model = compare("CNRM", past, fine, n_test)
    changes = {
        name: float(method(future).mean() - method(past).where(fine[0].notnull()).mean())
        for name, method in (("interpolated", model.interpolate), ("downscaled", model.predict))
    }
    report("RCP8.5 warming, K", changes)


def scale():
    generator, dates = np.random.default_rng(0), pd.date_range("2002-06-01", periods=223, freq="MS")
    fine, coarse = (
        np.stack(np.meshgrid(np.linspace(0, 6, a), np.linspace(0, 4, b)), -1).reshape(-1, 2)
        for a, b in ((652, 475), (7, 5))
    )
    waves, phases = generator.normal(0, 1.5, (2, 60)), generator.uniform(0, 7, 60)
    weights = generator.normal(size=(223, 60)) / (3 + np.linalg.norm(waves, axis=0) ** 3)
    X, y = (weights @ np.sin(places @ waves + phases).T + 25 for places in (coarse, fine))
    for row in y:
        row += generator.normal(0, 0.05, len(row))
    X = pd.DataFrame(X, dates)
    fit_seconds, model = timed(BGLDownscaler(coarse, fine).fit, X[:187], y[:187])
    seconds, _ = timed(model.predict, X[187:], return_std=True)
    alone = min(timed(model.predict, X[187:188], return_std=True)[0] for _ in range(3))
    report(
        "309,700 pixels",
        {
            "fit s": fit_seconds,
            "s a month": seconds / 36,
            "s for one month alone": alone,
            "peak GiB": peak_gib(),
        },
    )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (tasmania, iberia, scale)})
