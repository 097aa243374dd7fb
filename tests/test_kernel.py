"""The parts of the kernel that no price would show to be wrong, and its two settings."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import case
from scipy.special import spherical_jn

import jaxfwd
from jaxfwd.fourier import filon
from jaxfwd.runtime import tiles

HINT = "xla_cpu_small_call"


def test_filons_rule_is_exact_for_each_legendre_polynomial():
    phase = np.concatenate([[0, 1e-9, -4.999, 5.001], np.geomspace(0.01, 1e4, 60)])
    first_panel = np.eye(filon.PANELS)[0]

    def integral(legendre):
        return filon.integrate_panels(filon.Panels(0.3 * first_panel, first_panel, 0 * first_panel, legendre), phase)

    units = np.einsum("pq,nm,k->pnqkm", np.eye(2), np.eye(filon.POINTS), first_panel)
    orders = np.arange(filon.POINTS)[:, None]
    exact = 2 * (-1j * np.sign(phase)) ** orders * spherical_jn(orders, np.abs(phase)) * np.exp(-0.3j * phase)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(integral)))(units), [exact.real, -exact.imag], atol=1e-10)


def test_a_gpus_setting_gives_the_same_prices_and_exports_for_cuda(monkeypatch, unoptimised):
    model, options, _ = case("hard-heston-fat-tails")
    expected = jaxfwd.price(model, options)

    def priced(segments):
        # A budget of its own keeps each setting's program apart.
        return jax.jit(lambda model: jaxfwd.price(model, options, budget=jaxfwd.Budget(segments)))

    assert HINT in priced(13).lower(model).as_text()
    monkeypatch.setattr(tiles, "rows_at_once", lambda: 4)
    assert HINT not in jax.export.export(priced(14), platforms=["cuda"])(model).mlir_module()
    found = priced(14)(model)
    assert found.ok.all()
    np.testing.assert_allclose(found.value / options.forward, expected.value / options.forward, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", [np.array, jax.device_put])
def test_a_book_that_is_priced_again_sees_its_new_forwards(kind, unoptimised):
    model, options, _ = case("surface-heston")
    first = jaxfwd.price(model, options).value
    doubled = eqx.tree_at(lambda each: (each.forward, each.strike), options, replace_fn=lambda x: kind(2 * x))
    np.testing.assert_allclose(jaxfwd.price(model, doubled).value, 2 * first, rtol=1e-12)
    if kind is np.array:
        doubled.forward[:], doubled.strike[:] = options.forward, options.strike
        np.testing.assert_array_equal(jaxfwd.price(model, doubled).value, first)
    np.testing.assert_array_equal(jaxfwd.price(model, options).value, first)
