"""Barriers against dynamic programming, and payoffs of the path against the Fourier prices that they must give."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from helpers import REFERENCE, run, saved, table

import jaxfwd
from jaxfwd import InputError
from jaxfwd.analytics.greeks import GREEKS

BOOK = REFERENCE / "barriers" / "one-factor.csv"
ONE_FACTOR, FULL = (
    jaxfwd.load_model(path) for path in (BOOK.with_suffix(".json"), REFERENCE / "marked-wishart-2.json")
)
TERMS = {
    "valuation_date": "2026-03-31",
    "expiry": "2026-04-30",
    "delivery": "2026-05-20",
    "forward": 70.0,
    "rate": 0.03,
}


def barriers(kind, level, **terms):
    return jaxfwd.Options(**TERMS | {"strike": 70.0} | terms, product="barrier", barrier=level, barrier_type=kind)


def test_the_references():
    rows, found = pl.read_csv(BOOK), jaxfwd.greeks(ONE_FACTOR, jaxfwd.read_options(BOOK), ["delta"])
    assert found.price.ok.all() and found.price.error.max() <= 3e-4 * 70
    assert (abs(found.price.value - rows["reference_price"].to_numpy()) < 4 * found.price.error).all()
    assert found.errors.delta.max() < 0.01 / 3
    np.testing.assert_allclose(found.delta, rows["reference_delta"], atol=0.01)


def test_in_and_out_add_up_to_the_fourier_price():
    kinds, types = ["up-and-out", "up-and-in", "down-and-out", "down-and-in"], ["call", "call", "put", "put"]
    found = jaxfwd.price(FULL, barriers(kinds, [74, 74, 67, 67], type=types), paths=10_000)
    plain = jaxfwd.price(FULL, jaxfwd.Options(**TERMS, strike=70.0, type=types[::2]))
    assert found.ok.all() and (found.value > 0.01).all()
    np.testing.assert_allclose(found.value.reshape(2, 2).sum(axis=1), plain.value, atol=1e-7)


def test_every_greek_of_a_barrier_out_of_reach_is_the_plain_options():
    found = jaxfwd.greeks(FULL, barriers("up-and-out", 1e6), paths=40_000)
    expected = jaxfwd.greeks(FULL, jaxfwd.Options(**TERMS, strike=70.0))
    for name in GREEKS:
        own, error, exact = (getattr(each, name)[0] for each in (found, found.errors, expected))
        assert abs(own - exact) <= 4 * error + 0.01 * abs(exact), name
    np.testing.assert_allclose(found.hedge_delta - found.delta, expected.hedge_delta - expected.delta, rtol=0.2)


def test_the_gradient_holds_across_the_barrier():
    options = barriers("up-and-out", 78.0)
    found = jaxfwd.risk(ONE_FACTOR, options)
    greeks = jaxfwd.greeks(ONE_FACTOR, options)
    volatility = np.sqrt(0.25 * np.diff(np.exp(-2 * np.array([50, 20]) / 365))[0] / 2 / (30 / 365))
    per_point = 2 * 0.25 * 0.01 / volatility
    allowed = 4 * (greeks.errors.vega[0] + per_point * found.gradient_error.covariance.initial[0, 0])
    assert abs(per_point * found.matrix_vega[0, 0] - greeks.vega[0]) < allowed < -greeks.vega[0]
    assert found.ladder.delta[0] == pytest.approx(greeks.delta[0])


def test_a_barrier_that_is_settled_today_is_exact():
    options = barriers(
        ["up-and-out", "up-and-in", "down-and-out"],
        [70, 69, 60],
        strike=65.0,
        expiry=["2026-04-30"] * 2 + ["2026-03-31"],
    )
    found, plain = jaxfwd.greeks(ONE_FACTOR, options, ["delta"]), jaxfwd.Options(**TERMS, strike=65.0)
    assert found.price.ok.all() and found.delta[0] == 0
    np.testing.assert_allclose(found.price.value, [0, jaxfwd.price(ONE_FACTOR, plain).value[0], 5], atol=1e-7)


def test_a_barrier_that_few_paths_reach_says_so():
    found = jaxfwd.price(ONE_FACTOR, barriers("up-and-in", [75, 104, 75], strike=[70.0, 70.0, 200.0]), paths=4000)
    assert list(found.reasons) == ["ok", "few_paths", "few_paths"]


def test_a_shift_moves_the_barrier_too():
    shifted = jaxfwd.Model(ONE_FACTOR.loadings, ONE_FACTOR.covariance, shift=75.0)
    found = jaxfwd.price(shifted, barriers("down-and-out", -10.0, forward=-5.0, strike=-5.0), paths=4000)
    assert found.value == pytest.approx(jaxfwd.price(ONE_FACTOR, barriers("down-and-out", 65.0), paths=4000).value)


@pytest.mark.usefixtures("in_a_clone")
def test_your_own_payoff_sees_the_business_days_of_its_calendar():
    class Counted(jaxfwd.AbstractPathProduct):
        name = "days_above"

        def start(self, day):
            return 0.0

        def observe(self, days, day):
            return days + (day.price > self.level)

        def payoff(self, days, day, strike, is_call):
            return days

        level: float

    terms = TERMS | {"strike": 70.0, "rate": 0.0}
    options = jaxfwd.Options(**terms, product=Counted(0.0), calendar=["", "NYMEX"])
    np.testing.assert_allclose(jaxfwd.price(ONE_FACTOR, options, paths=4000).value, [22, 21])
    with pytest.raises(InputError, match="has a step that a derivative misses"):
        jaxfwd.risk(ONE_FACTOR, jaxfwd.Options(**terms, product=Counted(70.0)), paths=4000)


def test_barriers_in_a_file_beside_other_rows(capsys, tmp_path):
    lines = ["expiry,delivery,forward,strike,type,product,Barrier,Barrier Type"]
    lines += [
        f"2026-04-30,2026-05-20,70,70,call,{rest}" for rest in (",,", "Barrier,78,Up and Out", "barrier,78,up_in")
    ]
    flags = BOOK.with_suffix(".json"), saved(tmp_path, "\n".join(lines)), "--date", "2026-03-31", "--paths", 4000
    status, out, _ = run(capsys, "price", *flags)
    plain, knocked_out, knocked_in = table(out)["model_price"]
    assert status == 0 and knocked_out + knocked_in == pytest.approx(plain) and 0 < knocked_out < knocked_in
    status, out, _ = run(capsys, "scenarios", *flags, "--forwards=0,0.2")
    moved = jaxfwd.price(ONE_FACTOR, jaxfwd.Options(**TERMS | {"forward": 84.0, "rate": 0}, strike=70.0)).value[0]
    assert status == 0 and table(out)["value"].to_list() == pytest.approx([2 * plain, 2 * float(moved)])
    assert json.loads(run(capsys, "risk", *flags)[1])["value"] == pytest.approx(2 * plain)
    options = jaxfwd.read_options(flags[1], date="2026-03-31")
    assert jaxfwd.Options.from_frame(frame := options.to_frame()).to_frame().equals(frame)
    assert frame["barrier_type"].to_list() == ["", "up-and-out", "up-and-in"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"product": "barrier", "barrier": 80}, "barrier_type.*is missing"),
        ({"product": "barrier", "barrier": 80, "barrier_type": "knock-out"}, "must be one of up-and-out"),
        ({"barrier": 80, "barrier_type": "up-and-out"}, "set its product to barrier"),
        ({"product": "barrier", "barrier": 80, "barrier_type": "up-and-out", "calendar": "Mars"}, "calendar"),
        (
            {
                "product": "barrier",
                "barrier": 80,
                "barrier_type": "up-and-out",
                "valuation_date": None,
                "expiry": 0.5,
                "delivery": 0.5,
            },
            "valuation_date",
        ),
    ],
)
def test_a_barrier_without_its_terms_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        jaxfwd.price(ONE_FACTOR, jaxfwd.Options(**TERMS | terms, strike=70.0))


def test_a_traced_price_is_refused():
    with pytest.raises(InputError, match="inside a JAX transformation"):
        jax.grad(lambda forward: jaxfwd.price(ONE_FACTOR, barriers("up-and-out", 78.0, forward=forward)).value[0])(
            jnp.array(70.0)
        )
