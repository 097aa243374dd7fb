"""Loadings, covariance processes and presets. Knows no solver."""
