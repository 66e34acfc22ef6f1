"""One Gaussian model for a stack of images, or for the records of fixed stations.

The modules, in reading order:

- ``_cosines``, ``_spectrum``, ``_kernels``: the covariance of a few layers on a lattice.
- ``_posterior``, ``_variance``: the gaps' mean, draws and variances.
- ``_estimation``: stochastic EM for the covariance.
- ``_block``: joins those for one lattice.
- ``_tiles``, ``_windows``: cut a stack into blocks, in space and in time.
- ``_hiding``, ``_calibration``, ``_kriging``: hidden pixels, the variances' factors that they
  give, and the user's own estimator.
- ``_tasks``, ``_streaming``: the work on one block, and on all of them.
- ``_model``: adds the transform and the covariates.
- ``_layout``, ``_pixels``, ``_settings``, ``_scratch``, ``_lazy``: input and output.
- ``_fitted``, ``_format2``, ``estimator``: `StackImputer`, and what it keeps.
"""
