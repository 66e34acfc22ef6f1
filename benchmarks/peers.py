"""GPBoost and MuyGPyS on a set of points. On the sphere, both are given 3-D coordinates."""

import numpy as np
from gpboost import GPModel
from joblib import Parallel, cpu_count, delayed
from MuyGPyS.gp import MuyGPS
from MuyGPyS.gp.deformation import Isotropy, l2
from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
from MuyGPyS.gp.kernels import Matern
from MuyGPyS.gp.noise import HomoscedasticNoise
from MuyGPyS.neighbors import NN_Wrapper
from MuyGPyS.optimize import L_BFGS_B_optimize
from MuyGPyS.optimize.loss import mse_fn
from threadpoolctl import threadpool_limits

from spatialest.distributions import Normal
from spatialest.geometry import get_geometry

# MuyGPyS's tutorial has 30 neighbours, and advises a batch of 500 to 2,000 rows.
MUYGPYS_NEIGHBORS = 30
MUYGPYS_BATCH = 1000
# Small tensors stay in the cache, and let threads share the predictions.
MUYGPYS_CHUNK = 250


class Peer:
    """A model of ``data``, whose mean is constant or else linear in the coordinates."""

    def __init__(self, data, has_linear_trend=False):
        geometry = get_geometry(data.geometry)
        self.train = geometry.to_points(data.X_train)
        self.test = geometry.to_points(data.X_test)
        self.y = data.y_train
        self.has_linear_trend = has_linear_trend

    def design(self, points):
        columns = [np.ones(len(points))]
        if self.has_linear_trend:
            columns.append(points - self.train.mean(axis=0))
        return np.column_stack(columns)


class GPBoost(Peer):
    """Vecchia's approximation, which GPBoost's manual recommends for few coordinates."""

    def fit(self, params=None, **options):
        # By default it would leave hyperthreads idle, which ours use.
        self.model = GPModel(
            gp_coords=self.train, gp_approx="vecchia", num_parallel_threads=cpu_count(), **options
        )
        self.model.fit(y=self.y, X=self.design(self.train), params=params)
        return self

    def predict(self, n_neighbors=None):
        """Return the test rows' distribution; by default from twice the fit's neighbours."""
        if n_neighbors is not None:
            self.model.set_prediction_data(num_neighbors_pred=n_neighbors)
        design = self.design(self.test)
        answer = self.model.predict(gp_coords_pred=self.test, X_pred=design, predict_var=True)
        return Normal(answer["mu"], np.sqrt(answer["var"]))


class MuyGPyS(Peer):
    """Local kriging of the residuals from least squares, since MuyGPyS has no trend.

    Its variances leave out the noise, and so does its leave-one-out likelihood. So the length scale
    and the noise minimise the leave-one-out squared error, and predictions have the noise added.
    """

    def fit(self, nu):
        design = self.design(self.train)
        self.coefficients = np.linalg.lstsq(design, self.y)[0]
        residuals = self.y - design @ self.coefficients
        self.std = residuals.std()
        self.targets = residuals / self.std
        self.extent = np.ptp(self.train, axis=0).max()
        self.features = self.train / self.extent
        self.neighbors = NN_Wrapper(self.features, MUYGPYS_NEIGHBORS)

        batch = np.random.default_rng(0).permutation(len(self.y))[:MUYGPYS_BATCH]
        indices, _ = self.neighbors.get_batch_nns(batch)
        kernel = Matern(Parameter(nu), Isotropy(l2, Parameter(0.05, (1e-4, 1.0))))
        model = MuyGPS(kernel, HomoscedasticNoise(0.1, (1e-6, 10.0)), AnalyticScale())
        tensors = model.make_train_tensors(batch, indices, self.features, self.targets)
        crosswise, pairwise, targets, neighbor_targets = tensors
        model = L_BFGS_B_optimize(
            model, targets, neighbor_targets, crosswise, pairwise, loss_fn=mse_fn
        )
        self.model = model.optimize_scale(pairwise, neighbor_targets)
        return self

    def predict(self):
        features = self.test / self.extent
        indices, _ = self.neighbors.get_nns(features)
        chunks = np.array_split(np.arange(len(features)), len(features) // MUYGPYS_CHUNK + 1)
        with threadpool_limits(1):
            tasks = (delayed(self.krige)(rows, indices[rows], features) for rows in chunks)
            mean, variance = np.hstack(Parallel(-1, prefer="threads")(tasks))
        variance += self.model.scale() * self.model.noise()
        trend = self.design(self.test) @ self.coefficients
        return Normal(trend + self.std * mean, self.std * np.sqrt(variance))

    def krige(self, rows, indices, features):
        crosswise, pairwise, targets = self.model.make_predict_tensors(
            rows, indices, features, self.features, self.targets
        )
        matrices = self.model.kernel(pairwise), self.model.kernel(crosswise)
        mean = self.model.posterior_mean(*matrices, targets)
        return mean, self.model.posterior_variance(*matrices)
