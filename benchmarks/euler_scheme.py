"""The paper's scheme in NumPy: Euler steps of one day, vectorised over frequencies, with strikes sharing a solve."""

import numpy as np
from numpy.polynomial import laguerre, legendre

import jaxfwd

# Enough Gauss–Legendre nodes for the quadrature to be no worse than the Euler steps.
_NODES = 64
_CUTOFF = 8


def _loadings(model: jaxfwd.Model, x: np.ndarray) -> np.ndarray:
    weights, (nodes, rule) = np.asarray(model.loadings.weights), legendre.leggauss(16)
    s = np.outer(x, (nodes + 1) / 2)
    damped = laguerre.lagvander(s, weights.shape[1] - 2) * np.exp(-(float(model.loadings.alpha) + 1) * s / 2)[..., None]
    return np.column_stack([np.ones(len(x)), np.einsum("xgk,g->xk", damped, rule) * x[:, None] / 2]) @ weights.T


def _transform(model: jaxfwd.Model, z: np.ndarray, expiry: float, lag: float) -> np.ndarray:
    covariance, steps = model.covariance, round(365 * expiry)
    drift, initial = np.asarray(covariance.linear_drift), np.asarray(covariance.initial)
    psi, phi, forcing = (
        np.zeros((len(z), *drift.shape), complex),
        np.zeros(len(z), complex),
        (z - z * z)[:, None, None] / 2,
    )
    is_wishart = isinstance(covariance, jaxfwd.WishartCovariance)
    if is_wishart:
        diffusion, degrees = np.asarray(covariance.diffusion), float(covariance.degrees)
        lever = np.sqrt(diffusion) @ np.asarray(covariance.leverage)
    else:
        (stream,) = covariance.jumps
        size, feedback, intensity = (np.asarray(stream.size), np.asarray(stream.feedback), float(stream.intensity))
    for loading in _loadings(model, lag + np.arange(steps) / 365):
        half = (psi.reshape(-1, len(drift)) @ drift.T).reshape(psi.shape)
        if is_wishart:
            half += (z[:, None] * (psi @ lever))[:, :, None] * loading
            noise, rate = -2 * psi @ diffusion @ psi, degrees * np.tensordot(psi, diffusion, 2)
        else:
            loss = -np.expm1(-np.tensordot(psi, size, 2))
            noise, rate = loss[:, None, None] * feedback, intensity * loss
        psi = psi + (half + half.transpose(0, 2, 1) + forcing * np.outer(loading, loading) + noise) / 365
        phi = phi + rate / 365
    return np.exp(-phi - np.tensordot(psi, initial, 2))


def price(model: jaxfwd.Model, options: jaxfwd.Options) -> np.ndarray:
    """For the paper's diagonal Wishart and state-dependent models, on a forward of 1."""
    schedule, strike, (nodes, rule) = options.schedule, np.asarray(options.strike), legendre.leggauss(_NODES)
    capped = np.zeros(len(options))
    for index, (expiry, delivery) in enumerate(zip(schedule.expiry, schedule.first)):
        loading = _loadings(model, np.array([delivery - expiry / 2]))[0]
        reach = np.arcsinh(2 * _CUTOFF / np.sqrt(expiry * loading @ np.asarray(model.covariance.initial) @ loading))
        u, du = np.sinh(reach * (nodes + 1) / 2) / 2, rule * reach * np.cosh(reach * (nodes + 1) / 2) / 4
        integrand, rows = (
            _transform(model, 0.5 + 1j * u, expiry, delivery - expiry) * du / (u**2 + 0.25),
            schedule.slice_of == index,
        )
        capped[rows] = (
            np.sqrt(strike[rows]) * (np.exp(-1j * np.outer(np.log(strike[rows]), u)) @ integrand).real / np.pi
        )
    return np.where(options.is_call, 1, strike) - capped
