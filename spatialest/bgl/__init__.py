"""Statistical downscaling with the basis graphical lasso."""
