"""Derivatives against reference values and central differences."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from helpers import CASES, REFERENCE, approx, case, constant_model, model_from, run, spec_of, table
from scipy.stats import norm

import jaxfwd

pytestmark = pytest.mark.usefixtures("unoptimised")

SYMMETRIC = ("initial", "diffusion", "constant_drift", "size", "feedback")


def book(days_passed=0.0, forward=60.0, rate=0.03):
    expiry = np.repeat([0.3, 1.2], 3) - days_passed / 365
    strike, kind = [50.0, 61.0, 70.0] * 2, ["put", "call", "call"] * 2
    return jaxfwd.Options(
        expiry=expiry,
        delivery=expiry + 0.1,
        forward=forward,
        strike=strike,
        type=kind,
        rate=rate,
        quantity=[1, -2, 3, 2, 1, -1],
    )


def scaled(model, factor):
    def sizes(each):
        loadings = each.loadings
        own = (loadings.weights,) if hasattr(loadings, "weights") else (loadings.level, loadings.amplitude)
        return *own, *(stream.price_jump for stream in (each.covariance.jumps if model.covariance.jumps else ()))

    return eqx.tree_at(sizes, model, replace_fn=lambda size: factor * np.asarray(size))


def exact(model, options):
    return np.asarray(jaxfwd.price(model, options, tolerance=1e-12).value)


def slope(function, step):
    """By the five-point rule."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(
    "name", [name for name in CASES if "reference_delta" in (REFERENCE / f"{name}.csv").read_text()]
)
def test_reference_deltas_and_gammas(name):
    model, options, rows = case(name)
    found = jaxfwd.greeks(model, options, ["delta", "gamma"])
    largest = rows.select(pl.col("reference_gamma").max().over("expiry", "delivery")).to_series().to_numpy()
    assert np.abs(found.delta - rows["reference_delta"].to_numpy()).max() < 1e-6
    assert (np.abs(found.gamma - rows["reference_gamma"].to_numpy()) < 1e-4 * largest).all()


@pytest.mark.parametrize(
    "name",
    [
        "wishart-2-exponential",
        "jump-2-laguerre",
        "paper-bns-fixed-lag",
    ],
)
def test_every_greek_against_central_differences(name):
    model = case(name)[0]
    found = jaxfwd.greeks(model, book())
    point = 0.01 / np.asarray(jaxfwd.implied_vol(book(), found.price))

    def vega(scale=0.0, forward=60.0):
        return slope(lambda h: exact(scaled(model, 1 + scale + h), book(forward=forward)), 0.01)

    close(found.delta, slope(lambda h: exact(model, book(forward=60 + h)), 0.05))
    close(found.theta, slope(lambda h: exact(model, book(days_passed=h)), 0.5))
    close(found.rho, 0.01 * slope(lambda h: exact(model, book(rate=0.03 + h)), 1e-3))
    close(found.vega, point * vega())
    close(found.vanna, point * slope(lambda h: vega(forward=60 + h), 0.1))
    close(found.volga, point**2 * slope(lambda h: vega(scale=h), 0.01))


def test_the_units_are_blacks(capsys, tmp_path):
    jaxfwd.save_model(constant_model([[0.09]], [1.0], [0.0], [1.0]), tmp_path / "black.json")
    (tmp_path / "book.csv").write_text("expiry,forward,strike,type\n1,100,100,call\n0,100,90,call\n")
    status, output, _ = run(capsys, "price", tmp_path / "black.json", tmp_path / "book.csv", "--greeks")
    active, expiring = table(output).to_dicts()
    density = norm.pdf(0.15)
    expected = {"delta": norm.cdf(0.15), "gamma": density / 30, "vega": density, "theta": -15 * density / 365}
    assert status == 0 and {name: active[name] for name in expected} == approx(expected, rel=1e-7)
    assert [expiring[name] for name in expected] == [1, 0, 0, 0]


def directions(model):
    """One symmetric unit change for each parameter."""
    paths, structure = jax.tree.flatten_with_path(model)
    for index, (path, leaf) in enumerate(paths):
        for place in np.ndindex(leaf.shape):
            changes = [np.zeros(other.shape) for _, other in paths]
            changes[index][place] = 1
            if path[-1].name in SYMMETRIC:
                changes[index] = (changes[index] + changes[index].T) / 2
            yield jax.tree.unflatten(structure, changes)


def moved(model, direction, step):
    return jax.tree.map(lambda leaf, change: np.asarray(leaf) + step * change, model, direction)


def dot(one, other):
    return sum(float(np.sum(a * b)) for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other)))


def value(model, options):
    return np.asarray(options.quantity) @ exact(model, options)


@pytest.mark.parametrize(
    "name",
    [
        "wishart-2-exponential",
        "period-jump",
        "paper-bns-fixed-lag",
    ],
)
def test_every_parameter_gradient_against_central_differences(name):
    model, options, _ = case(name)
    options = options if name.startswith("period") else book()
    found = jaxfwd.risk(model, options)
    # Hundreds of prices repay a full compilation.
    jax.config.update("jax_disable_most_optimizations", False)
    expected = [slope(lambda h, d=d: value(moved(model, d, h), options), 1e-4) for d in directions(model)]
    close([dot(found.gradient, direction) for direction in directions(model)], expected)
    assert found.value == approx(value(model, options), abs=1e-6)


@pytest.mark.parametrize(("rank", "leverage"), [(1, [0.3, -0.5]), (1, [0, 0]), (0, [0, 0])])
def test_the_gradient_at_a_singular_diffusion(rank, leverage):
    """With leverage, only a turn of the matrix has a derivative; the rest must not be rounding noise."""
    column, turn = np.array([0.3, 0.17]), np.array([-0.1, 0.2])

    def model(step):
        spec, turned = spec_of("wishart-2-exponential"), column + step * turn
        diffusion = np.outer(turned, turned) if any(leverage) else rank * np.outer(column, column) + step * np.eye(2)
        spec["covariance"] |= {"diffusion": diffusion.tolist(), "leverage": leverage}
        return model_from(spec)

    found, again = (jaxfwd.risk(model(0), book(), tolerance=each).gradient.covariance for each in (1e-8, 1e-10))
    direction = 2 * np.outer(column, turn) if any(leverage) else np.eye(2)
    values = [value(model(1e-5 * steps), book()) for steps in range(3)]
    close(np.sum(found.diffusion * direction), np.dot([-1.5, 2, -0.5], values) / 1e-5)
    close(found.diffusion, again.diffusion)


def test_the_risk_command_ladders_by_pillar(capsys, tmp_path):
    (tmp_path / "curve.csv").write_text("delivery,price\n0.5,60\n1.0,64\n2.0,70\n")
    (tmp_path / "book.csv").write_text(
        "expiry,delivery,strike,type,quantity\n0.4,0.5,60,put,10\n0.4,0.875,65,call,-4\n"
    )
    model = REFERENCE / "wishart-2-exponential.json"
    status, output, _ = run(capsys, "risk", model, tmp_path / "book.csv", "--curve", tmp_path / "curve.csv")
    found = json.loads(output)
    options = jaxfwd.read_options(tmp_path / "book.csv", curve=jaxfwd.read_curve(tmp_path / "curve.csv"))

    def bumped(pillar, step):
        curve = jaxfwd.FuturesCurve([0.5, 1, 2], np.array([60, 64, 70]) + step * np.eye(3)[pillar])
        return value(jaxfwd.load_model(model), options.with_forward(curve))

    assert status == 0 and found["matrix_vega"] == found["gradient"]["covariance"]["initial"]
    close(
        [rung["delta"] for rung in found["delta_ladder"]], [slope(lambda h, p=p: bumped(p, h), 0.05) for p in range(3)]
    )


def awkward_wishart():
    """Repeated eigenvalues and no leverage."""
    spec = spec_of("wishart-2-exponential")
    spec["covariance"] |= {"diffusion": [[0.05, 0], [0, 0.05]], "initial": [[0.04, 0], [0, 0.04]], "leverage": [0, 0]}
    return model_from(spec)


def idle_jumps():
    stream = jaxfwd.JumpStream([[0.05]], 0.0, law="exponential", price_jump=-0.1, price_decay=1.0)
    loadings = jaxfwd.ExponentialLoadings([0.6], [0.4], [1.5])
    return jaxfwd.Model(loadings, jaxfwd.JumpCovariance([[0.1]], [[-0.5]], [stream], [[0.08]]))


def mixed_direction(model, seed):
    rng = np.random.default_rng(seed)
    units = list(directions(model))
    weights = 0.05 * rng.normal(size=len(units))
    return jax.tree.map(lambda *changes: np.tensordot(weights, np.stack(changes), 1), *units)


def total(model):
    options = book()
    return options.quantity @ jaxfwd.price(model, options).value


@pytest.mark.parametrize("build", [awkward_wishart, idle_jumps])
def test_a_users_own_derivatives_to_second_order(build):
    model = build()
    one, other = mixed_direction(model, 1), mixed_direction(model, 2)

    def along(steps):
        return total(jax.tree.map(lambda leaf, a, b: leaf + steps[0] * a + steps[1] * b, model, one, other))

    def at(a, b):
        return value(moved(moved(model, one, a), other, b), book())

    gradient = [slope(lambda h: at(h, 0), 0.005), slope(lambda h: at(0, h), 0.005)]
    close(jax.jit(jax.jacfwd(along))(jnp.zeros(2)), gradient)
    hessian = jax.jit(jax.hessian(along))(jnp.zeros(2))
    close(hessian[0, 1], slope(lambda a: slope(lambda b: at(a, b), 0.005), 0.005))
    close(hessian[1, 0], hessian[0, 1])


@pytest.mark.parametrize(
    "nesting",
    [lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.grad(jax.jacfwd(f))],
    ids=["grad-grad", "jacfwd-jacfwd", "grad-jacfwd"],
)
def test_second_derivatives_in_every_nesting(nesting):
    model = case("wishart-2-exponential")[0]
    direction = mixed_direction(model, 3)

    def along(step):
        options = book(forward=60 + 5 * step)
        changed = jax.tree.map(lambda leaf, change: leaf + step * change, model, direction)
        return options.quantity @ jaxfwd.price(changed, options).value

    def at(step):
        return value(moved(model, direction, step), book(forward=60 + 5 * step))

    close(nesting(along)(0.0), slope(lambda a: slope(lambda b: at(a + b), 0.005), 0.005))


def test_the_whole_jacobian_and_mapped_greeks():
    models = [awkward_wishart(), case("wishart-2-exponential")[0]]
    table, direction = (
        eqx.filter_jacrev(lambda m: jaxfwd.price(m, book()).value)(models[1]),
        mixed_direction(models[1], 4),
    )
    found = [dot(jax.tree.map(lambda leaf, row=row: leaf[row], table), direction) for row in range(len(book()))]
    close(found, slope(lambda h: exact(moved(models[1], direction, h), book()), 0.005))
    mapped = eqx.filter_vmap(lambda m: jaxfwd.greeks(m, book()))(jax.tree.map(lambda *x: jnp.stack(x), *models))
    close(mapped.volga, [jaxfwd.greeks(model, book()).volga for model in models])


def test_jit_grad_and_vmap_over_the_model():
    models = [awkward_wishart(), case("wishart-2-exponential")[0]]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    values, gradients = eqx.filter_jit(eqx.filter_vmap(eqx.filter_value_and_grad(total)))(stacked)
    for index, model in enumerate(models):
        direction, gradient = (mixed_direction(model, index), jax.tree.map(lambda leaf, i=index: leaf[i], gradients))
        assert values[index] == approx(value(model, book()), abs=1e-6)
        close(dot(gradient, direction), slope(lambda h, m=model, d=direction: value(moved(m, d, h), book()), 0.005))


def test_a_traced_price_reports_what_its_budget_reached():
    model, options, _ = case("hard-heston-fat-tails")
    truth = exact(model, options)
    poor = eqx.filter_jit(jaxfwd.price)(model, options, budget=jaxfwd.Budget(segments=1))
    rich = eqx.filter_jit(jaxfwd.price)(model, options, budget=jaxfwd.Budget(segments=8))
    assert not poor.ok.any() and (np.abs(poor.value - truth) < 10 * poor.error).all()
    assert rich.ok.all() and (np.abs(rich.value - truth) < 1e-8 * options.forward).all()
