"""Marks, jumps in a Wishart process, and the model files that hold them."""

import json

import equinox as eqx
import numpy as np
import pytest
from helpers import REFERENCE, case, model_from, run, spec_of
from test_greeks import scaled

import jaxfwd
from jaxfwd import InputError, Options
from jaxfwd.market.dates import ONE_DAY

pytestmark = pytest.mark.usefixtures("unoptimised")

NAME = "marked-wishart-2"
FITTED = {"date": "2026-02-16", "correlation": "history"}


def book(days=(60, 200, 400), **dates):
    return Options(expiry=40 / 365, delivery=np.array(days) / 365, forward=70.0, strike=72.0, **dates)


def test_marks_and_the_record_are_saved_whole(tmp_path):
    wishart = spec_of("wishart-2-exponential")
    for spec in (wishart, wishart | {"format": 2, "fitted": FITTED}, spec_of(NAME) | {"fitted": FITTED}):
        jaxfwd.save_model(model := model_from(spec), path := tmp_path / "model.json")
        saved = json.loads(path.read_text())
        assert saved["format"] == 3 and all(saved.get(key) == spec.get(key) for key in ("marks", "fitted"))
        assert ("jumps" in saved["covariance"]) == ("jumps" in spec["covariance"])
        assert eqx.tree_equal(jaxfwd.load_model(path), model)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (None, {"fitted": {"date": "16/02/2026"}}, "fitted.date must hold dates"),
        (None, {"fitted": {"date": "2026-02-30"}}, "fitted.date must hold dates"),
        (None, {"fitted": FITTED | {"day": 1}}, "unknown key 'fitted.day'"),
        ("marks", {"dates": [0.1, 0.2, 0.3, 0.4, 0.5]}, "marks.dates must hold dates"),
        ("marks", {"dates": []}, "marks.dates must be a list of 1 to"),
        ("marks", {"dates": ["2026-04-15"] * 5}, "marks.dates must increase"),
        ("marks", {"factors": [[1] * 4] * 2}, "marks.factors must be an array of shape N × 5"),
        ("marks", {"factors": [[1] * 5]}, "marks.factors has 1 rows but covariance has 2"),
        ("marks", {"jumps": [[1] * 5]}, "marks.jumps has 1 rows but covariance has 3"),
        ("marks", {"jumps": [[9] * 5] * 3}, r"marks.jumps\[1\] times price_jump must be below 1"),
        ("covariance", {"degrees": 0, "initial": [[0, 0], [0, 0]], "constant_drift": None}, "no jump of non-zero size"),
    ],
)
def test_bad_marks_are_refused_by_name(part, change, message):
    spec = spec_of(NAME)
    (spec[part] if part else spec).update(change)
    with pytest.raises(InputError, match=rf"model\.json: .*{message}"):
        model_from(spec)


def test_an_undated_book_counts_its_years_from_the_fit():
    expected = jaxfwd.price(case(NAME)[0], book(valuation_date=FITTED["date"])).value
    fitted = model_from(spec_of(NAME) | {"fitted": FITTED})
    np.testing.assert_array_equal(jaxfwd.price(fitted, book()).value, expected)
    np.testing.assert_array_equal(jaxfwd.price_scenarios([fitted] * 2, book()).value, [expected] * 2)
    assert np.abs(jaxfwd.price(fitted, book(valuation_date="2026-05-16")).value / expected - 1).min() > 0.001
    with pytest.raises(InputError, match=r"marks.*valuation_date"):
        jaxfwd.price(case(NAME)[0], book())


def test_the_gradient_to_the_marks_through_the_command(capsys):
    model, options, _ = case(NAME)
    status, output, _ = run(capsys, "risk", REFERENCE / f"{NAME}.json", REFERENCE / f"{NAME}.csv")
    found, rng = json.loads(output)["gradient"]["marks"], np.random.default_rng(0)
    assert status == 0 and found["dates"] == spec_of(NAME)["marks"]["dates"]
    for name in ("factors", "jumps"):
        change = 1e-4 * rng.normal(size=np.shape(found[name]))
        moved = (
            eqx.tree_at(lambda m, name=name: getattr(m.marks, name), model, getattr(model.marks, name) + side * change)
            for side in (1, -1)
        )
        up, down = (float(jaxfwd.price(each, options, tolerance=1e-12).value.sum()) for each in moved)
        assert np.vdot(found[name], change) == pytest.approx((up - down) / 2, rel=1e-5)


def test_vega_and_theta_of_a_marked_model_against_differences():
    model, options = case(NAME)[0], book(valuation_date=FITTED["date"])
    found = jaxfwd.greeks(model, options, ["vega", "theta"])
    up, down = (jaxfwd.price(scaled(model, 1 + side * 1e-4), options, tolerance=1e-12) for side in (1, -1))
    points = 100 * 2e-4 * jaxfwd.implied_vol(options, found.price)
    np.testing.assert_allclose(found.vega, (up.value - down.value) / points, rtol=1e-5)

    def value_on(day):
        dates = np.datetime64(FITTED["date"]) + np.array([40, 60, 200, 400]) * ONE_DAY
        return jaxfwd.price(
            model, Options(valuation_date=day, expiry=dates[0], delivery=dates[1:], forward=70.0, strike=72.0)
        ).value

    np.testing.assert_allclose(found.theta, (value_on("2026-02-17") - value_on("2026-02-15")) / 2, rtol=1e-3)


def test_marked_paths_reprice_options():
    model, options = model_from(spec_of(NAME) | {"fitted": FITTED}), book()
    forward = jaxfwd.simulate(model, [40 / 365], np.array([60, 200, 400]) / 365, 70.0, paths=40_000).forward[:, -1]
    payoff = np.maximum(forward - 72, 0)
    assert (np.abs(payoff.mean(axis=0) - jaxfwd.price(model, options).value) < 4 * payoff.std(axis=0) / 200).all()


def test_a_marked_spread_against_simulation():
    spread = book([60], valuation_date=FITTED["date"], delivery2=300 / 365, forward2=68.0)
    spread = eqx.tree_at(lambda options: options.strike, spread, np.zeros(1))
    exact, simulated = (jaxfwd.price(case(NAME)[0], spread, method=method) for method in ("fourier", "mc"))
    assert exact.ok.all() and abs(exact.value - simulated.value) < 4 * simulated.error
