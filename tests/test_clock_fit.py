"""Fitting the clock: weekly options, events and the front spread, on synthetic quotes from a known clock."""

import numpy as np
import pytest
from helpers import run, saved, table
from synthetic_report import HEAD, block, smile

import jaxfwd
from jaxfwd import Clock, Dialect, InputError, Model, Options, Quotes
from jaxfwd.market.dates import ONE_DAY

TODAY, EVENT = np.datetime64("2026-02-09"), np.datetime64("2026-03-04")
DELIVERIES = np.array([f"2026-{month:02}-20" for month in range(2, 11)], "datetime64[D]")
# Three weeklies share the April contract with its monthly option.
EXPIRIES = np.append(DELIVERIES - 3 * ONE_DAY, np.array(["2026-02-20", "2026-02-27", "2026-03-06"], "datetime64[D]"))
CONTRACTS = np.append(DELIVERIES, [DELIVERIES[1]] * 3)


def true_model():
    state, reversion = 0.36**2 * np.array([[0.55, 0.1], [0.1, 0.45]]), np.diag([0.8, 1.6])
    covariance = jaxfwd.WishartCovariance(state, -reversion, 0.9 * reversion * state, 1.8, [-0.7, 0.25], 0.1 * state)
    clock = Clock(["2026-02-17", EVENT, EVENT + ONE_DAY], [1.5, 1.0, 5.0], closed=0.2)
    return Model(jaxfwd.ExponentialLoadings([0.65, 0.1], [0.35, 0.9], [0.5, 1.6]), covariance, clock=clock)


def vols_of(model, options):
    return np.array(jaxfwd.implied_vol(options, jaxfwd.price(model, options)))


def on_april(expiry):
    return Options(valuation_date=TODAY, expiry=expiry, delivery=DELIVERIES[1], forward=60.0, strike=60.0)


def front_spread(expiry="2026-02-19"):
    legs = {"delivery": DELIVERIES[0], "delivery2": DELIVERIES[1], "forward": 60.0, "forward2": 60.0}
    return Options(valuation_date=TODAY, expiry=expiry, **legs, strike=0.0)


@pytest.fixture(scope="module")
def quotes():
    deviations = 0.35 * np.sqrt((EXPIRIES - TODAY).astype(int) / 365)
    strike = 60 * np.exp(np.outer(deviations, np.linspace(-1.5, 1.5, 7))).ravel()
    dates = {"valuation_date": TODAY, "expiry": EXPIRIES.repeat(7), "delivery": CONTRACTS.repeat(7)}
    options = Options(**dates, forward=60.0, strike=strike, type=np.where(strike < 60, "put", "call"))
    return Quotes(options, implied_vol=vols_of(true_model(), options))


@pytest.fixture(scope="module")
def fit(quotes):
    return jaxfwd.calibrate(quotes, events=[EVENT])


def test_a_clock_fits_several_expiries_of_one_future(quotes, fit):
    without = jaxfwd.calibrate(quotes, freeze="clock")
    assert fit.ok and quotes.used.all() and fit.rms < 0.15
    assert without.model.clock is None and without.rms > 4 * fit.rms
    assert np.isin(EXPIRIES, fit.model.clock.dates).all()


def test_an_event_puts_its_variance_on_its_own_day(fit):
    around = on_april(EVENT + np.arange(-2, 3) * ONE_DAY)
    np.testing.assert_allclose(vols_of(fit.model, around), vols_of(true_model(), around), rtol=0.02)


def test_a_volatile_first_week_does_not_part_the_front_month_from_the_next(fit):
    assert vols_of(fit.model, front_spread()) / vols_of(true_model(), front_spread()) == pytest.approx(1, abs=0.5)


def test_the_daily_refit_moves_the_rates_and_the_ladder_has_a_rung_for_each_expiry(quotes, fit):
    weekly = quotes.options.expiry == 18 / 365

    def refitted(points):
        moved = Quotes(quotes.options, implied_vol=quotes.market_vol + points / 100 * weekly)
        return jaxfwd.calibrate(moved, fit.model, marks_only=True).model

    book, (up, down) = on_april(["2026-02-27"]), (refitted(0.2), refitted(-0.2))
    assert (vols_of(up, book) - vols_of(down, book)) / 0.004 == pytest.approx(1, abs=0.2)
    assert up.clock.rates.max() == pytest.approx(float(fit.model.clock.rates.max()), rel=0.25)
    assert up.clock.closed == fit.model.clock.closed and (up.clock.dates == fit.model.clock.dates).all()

    ladder = jaxfwd.risk(fit.model, book, quotes=quotes).vega_ladder
    slope = (jaxfwd.price(up, book).value - jaxfwd.price(down, book).value)[0] / 0.4
    assert len(ladder.vega) == len(EXPIRIES)
    assert ladder.vega[np.isclose(ladder.expiry, 18 / 365)] == pytest.approx(float(slope), rel=0.05)


def test_events_through_the_command(quotes, capsys, tmp_path):
    quotes.options.to_frame().with_columns(implied_vol=quotes.market_vol).write_csv(path := tmp_path / "quotes.csv")
    status, _, said = run(capsys, "calibrate", path, "--event", f"{EVENT},2026-03-17", "--out", tmp_path)
    clock = jaxfwd.load_model(tmp_path / "model.json").clock
    assert status == 0 and clock.dates[clock.rates.argmax()] == EVENT + ONE_DAY
    assert "expire on 2026-03-17 do not live through" in said and "as 2026-03-16" in said
    assert "<h2>The clock</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    for event, message in [("4 March", "--event must hold dates"), ("2027-03-04", "no quote lives through")]:
        status, _, said = run(capsys, "calibrate", path, "--event", event, "--out", tmp_path)
        assert status == 2 and message in said
    with pytest.raises(InputError, match="do not freeze the clock"):
        jaxfwd.calibrate(quotes, events=[EVENT], freeze="clock")


def test_only_a_quote_that_expires_today_is_set_aside():
    for options, vol in [(on_april([TODAY, TODAY + ONE_DAY]), 0.3), (front_spread([TODAY, TODAY + ONE_DAY]), 3.0)]:
        assert Quotes(options, implied_vol=[vol, vol]).used.tolist() == [False, True]


# Worked out by hand. The option on April expires on 17 March, and 3 April is Good Friday.
WEEKLIES = [
    ("LO3", "FEB26", "2026-02-20", "CLJ26"),
    ("LO2", "MAR26", "2026-03-13", "CLJ26"),
    ("LO3", "MAR26", "2026-03-20", "CLK26"),
    ("LO1", "APR26", "2026-04-02", "CLK26"),
    ("LO5", "MAY26", "2026-05-29", "CLN26"),
]


def test_weeklies_of_a_report_and_of_a_book(capsys, tmp_path):
    futures = block("CL Synthetic Oil Futures", [(month, "60.00") for month in ("APR26", "MAY26", "JLY26")])
    smiles = [each for own in WEEKLIES for each in smile(*own[:2], 60.0, own[2], 100, np.arange(5800, 6201, 200))]
    report = saved(tmp_path, HEAD + futures + "".join(smiles) + "*** END OF REPORT ***\n")
    rows = table(run(capsys, "quotes", report, "--symbol", "LO1,LO2,LO3,LO5", "--rate", 0.04)[1])
    assert set(rows.select("symbol", "expiry", "contract").rows()) == {(own[0], *own[2:]) for own in WEEKLIES}

    codes = ["LO3G26", "LO3 MAR26", "LO1J6"]
    book = "date,contract,forward,strike,type\n" + "".join(f"2026-02-17,{code},60,60,call\n" for code in codes)
    options = jaxfwd.read_options(saved(tmp_path, book))
    assert np.rint(options.expiry * 365).tolist() == [3, 31, 44]
    assert np.rint(options.contracts[0][0] * 365).tolist() == [43, 73, 73]
    with pytest.raises(InputError, match="LO5G26 names no series of LO5 in February 2026"):
        jaxfwd.read_options(saved(tmp_path, book.replace("LO3G", "LO5G")))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('follows = "LO"\nexpiry = { week = 2 }', "a week takes a weekday"),
        ('follows = "LO1"\nexpiry = { week = 2, weekday = "monday" }', "follows no other"),
        ('follows = "LN"\nexpiry = { week = 2, weekday = "monday" }', "needs the underlying of LN"),
    ],
)
def test_a_users_own_weekly_is_checked(entry, message, tmp_path):
    products = saved(tmp_path, f'[ML2]\nunderlying = "CL"\n{entry}\n', "own.toml")
    with pytest.raises(InputError, match=f"own.toml, ML2.*{message}"):
        jaxfwd.read_options(saved(tmp_path, "expiry,forward,strike\n1,60,60\n"), dialect=Dialect(products=products))
