"""Options on commodity forwards under a matrix-valued stochastic covariance, in JAX.

Importing jaxfwd changes no JAX setting. For float64, which the default tolerance of 1e-8 needs, call
`jax.config.update("jax_enable_x64", True)` first.
"""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi and load on first use, so `jaxfwd --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
