"""Random admissible models as plain dictionaries, in a few structures so that few programs are compiled."""

import numpy as np

STRUCTURES = [
    ("wishart", 1, "exponential", "martingale"),
    ("wishart", 2, "exponential", "martingale"),
    ("wishart", 4, "laguerre", "martingale"),
    ("wishart", 2, "laguerre", "fixed_lag"),
    ("feedback", 2, "laguerre", "martingale"),
    ("jump", 3, "exponential", "martingale"),
]


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _semidefinite(rng, size, trace, rank=None):
    root = rng.normal(size=(size, rank or size + 1))
    return (trace * root @ root.T / np.sum(root**2)).tolist()


def random_model(rng, kind, size, family, drift):
    if family == "exponential":
        level, amplitude = rng.uniform(0.2, 0.8, size), rng.uniform(-0.1, 1, size)
        loadings = {
            "level": level.tolist(),
            "amplitude": amplitude.tolist(),
            "decay": _log_uniform(rng, 0.2, 12, size).tolist(),
        }
    else:
        weights = 0.7 * np.eye(size, 4) + 0.2 * rng.normal(size=(size, 4))
        loadings = {"alpha": rng.uniform(0.05, 1), "weights": weights.tolist()}
    variance, reversion = _log_uniform(rng, 0.02, 0.8), _log_uniform(rng, 0.1, 4, size)
    covariance = {
        "kind": "wishart" if kind == "wishart" else "jump",
        "initial": _semidefinite(rng, size, variance),
        "linear_drift": (np.diag(-reversion) + 0.2 * reversion.min() * rng.normal(size=(size, size))).tolist(),
        "constant_drift": _semidefinite(rng, size, variance * _log_uniform(rng, 0.1, 2)),
    }
    if kind == "wishart":
        direction = rng.normal(size=size)
        covariance |= {
            "diffusion": _semidefinite(rng, size, variance * _log_uniform(rng, 0.02, 2), rng.integers(1, size + 2)),
            "degrees": size - 1 + _log_uniform(rng, 0.2, 4),
            "leverage": (rng.uniform(0, 0.92) * direction / np.linalg.norm(direction)).tolist(),
        }
    else:
        covariance["jumps"] = [
            {
                "size": _semidefinite(rng, size, variance * _log_uniform(rng, 0.05, 2), rng.integers(1, size + 1)),
                "intensity": _log_uniform(rng, 0.1, 6),
                "law": law,
                "price_jump": rng.uniform(-0.25, 0.25),
                "price_decay": rng.uniform(0, 4),
            }
            for law in ("exponential", "fixed")
        ]
        if kind == "feedback":
            covariance["jumps"][0]["feedback"] = _semidefinite(rng, size, _log_uniform(rng, 0.05, 0.6) / variance)
    return {"format": 1, "loadings": {"kind": family} | loadings, "covariance": covariance, "drift": drift}


def random_slice(rng, spec):
    """An expiry, a lag, and strikes out to about four deviations."""
    fixed_lag = spec["drift"] == "fixed_lag"
    expiry = _log_uniform(rng, 0.01, 1.5 if fixed_lag else 5)
    deviation = min(np.sqrt(np.trace(spec["covariance"]["initial"]) * expiry) * 0.8, 0.6)
    return (expiry, rng.uniform(0, 1) ** 3 * 3, np.exp(deviation * np.array([-4, -2, -1, -0.3, 0, 0.5, 1, 2, 4])))
