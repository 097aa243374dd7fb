"""Exchanges' files as they are published, and the table of listed products. All data here is synthetic."""

import gzip
import logging

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from helpers import approx, run, saved, table
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_report import GAS, HEAD, OIL, RATE, VOL, block, report

import jaxfwd
from jaxfwd import Dialect, InputError
from jaxfwd.cli.main import main
from jaxfwd.market.dates import ONE_MONTH
from jaxfwd.market.listed_table import read_listed

pytestmark = pytest.mark.usefixtures("unoptimised")

REPORT = report()
OPTIONS = """PRODUCT SYMBOL,CONTRACT MONTH,CONTRACT YEAR,PUT/CALL,STRIKE,CONTRACT,LAST,SETTLE,PRIOR SETTLE,TRADEDATE
LO,6,2026,C,65,LOM26 C6500,9,3.5,3.4,03/02/2026
LO,6,2026,P,65,LOM26 P6500,9,5.25,5.3,03/02/2026
"""
FUTURES = """PRODUCT SYMBOL,CONTRACT MONTH,CONTRACT YEAR,CONTRACT,SETTLE,PRIOR SETTLE,TRADEDATE
CL,6,2026,CLM26,64.1,63.2,03/03/2026
NG,6,2026,NGM26,3.3,3.2,03/03/2026
"""
EEX = """Country,Profile,TradingDate,ExpiryDate,Contract,Underlying,Maturity,DeliveryStart,DeliveryEnd,Type,Strike,SettlementPrice
German,Base,2026-02-17,2026-03-26,O2BQ,DEBQ 2026.04,2026.04,2026-04-01,2026-06-30,C,80,4.5
German,Base,2026-02-17,2026-03-26,O2BQ,DEBQ 2026.04,2026.04,2026-04-01,2026-06-30,P,80,3
German,Base,2026-02-17,2026-03-26,DEBQ,,2026.04,2026-04-01,2026-06-30,,,81.5
Dutch,Peak,2026-02-17,2026-03-26,XXPM,YYPM 2026.04,2026.04,2026-04-01,2026-04-30,P,90,3
"""  # noqa: E501


def quoted(capsys, path, *flags):
    status, output, errors = run(capsys, "quotes", path, *flags)
    assert status == 0, errors
    return table(output), errors


def test_a_report_gives_dates_forwards_and_the_rate(capsys, tmp_path):
    rows, said = quoted(capsys, saved(tmp_path, REPORT), "--symbol", "LN")
    assert set(rows.select("forward", "delivery", "expiry").rows()) == set(GAS.values())
    assert (rows["strike"].min(), rows["strike"].max(), len(rows)) == (2.75, 5.0, 60)
    np.testing.assert_allclose(rows["rate"], RATE, atol=2e-4)
    np.testing.assert_allclose(rows.filter(pl.col("set_aside").is_null())["market_vol"], VOL, atol=3e-4)
    assert "put-call parity" in said


def test_what_quotes_writes_reads_back_the_same(capsys, tmp_path):
    assert run(capsys, "quotes", saved(tmp_path, REPORT), "--symbol", "CL", "-o", tmp_path / "out.csv")[0] == 0
    first = pl.read_csv(tmp_path / "out.csv")
    assert first.equals(quoted(capsys, tmp_path / "out.csv")[0])
    assert set(first.filter(symbol="LO").select("forward", "delivery", "expiry", "exercise").rows()) == {
        (*each, "american") for each in OIL.values()
    }
    assert first.filter(symbol="7A").select("expiry", "delivery2", "forward2", "strike", "price").rows() == [
        ("2026-05-18", "2026-06-22", 62.9, *quote) for quote in [(-0.25, 0.61), (0.5, 0.12), (9.0, None)]
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--symbol from WTI crude oil: 7A (3), LO (28); Henry Hub gas: LN (60); not in the table of products: XO"),
        (["--symbol", "XO"], "XO is not in the table"),
        (["--symbol", "OH"], "has no OH"),
    ],
)
def test_products_are_never_guessed(flags, message, capsys, tmp_path):
    status, output, errors = run(capsys, "quotes", saved(tmp_path, REPORT), *flags)
    assert (status, output) == (2, "") and message in errors


def test_two_files_of_two_commodities_are_not_one_fit(tmp_path):
    text = "date,contract,expiry,forward,strike,iv\n2026-02-17,CLM26,2026-05-14,60,60,0.3\n"
    with pytest.raises(InputError, match=r"holds WTI crude oil and .* holds Henry Hub gas"):
        jaxfwd.read_quotes(saved(tmp_path, text), saved(tmp_path, text.replace("CL", "NG"), "gas.csv"))


def test_a_user_adds_a_product(tmp_path):
    entry = '[XO]\nunderlying = "CL"\nexpiry = { back = 2 }\n'
    dialect = Dialect(products=saved(tmp_path, entry, "own.toml"))
    options = jaxfwd.read_options(saved(tmp_path, REPORT), symbol="xo", dialect=dialect)
    assert (options.strike[0], options.forward[0], options.expiry[0]) == (61, 63.15, 87 / 365)
    for old, new, message in [("back", "bak", "no key 'bak'"), ("2", "-2", "from 0 to 60"), ("CL", "QQ", "add it")]:
        saved(tmp_path, entry.replace(old, new), "own.toml")
        with pytest.raises(InputError, match=f"own.toml, XO.*{message}"):
            jaxfwd.read_options(saved(tmp_path, REPORT), symbol="xo", dialect=dialect)


@given(share=st.floats(0.02, 0.98))
@settings(max_examples=100)
def test_a_truncated_report_is_never_read_in_silence(tmp_path_factory, share):
    path, said = saved(tmp_path_factory.mktemp("cut"), REPORT[: int(share * len(REPORT))]), []
    (handler := logging.Handler(logging.WARNING)).emit = lambda record: said.append(record.getMessage())
    logging.getLogger("jaxfwd").addHandler(handler)
    try:
        jaxfwd.read_curve(path, symbol="CL")
    except InputError as error:
        said.append(str(error))
    finally:
        logging.getLogger("jaxfwd").removeHandler(handler)
    assert "truncated" in said[0]


@given(eighths=st.lists(st.integers(1, 9000), min_size=1, max_size=5, unique=True), pack=st.booleans())
def test_grain_prices_are_in_eighths(tmp_path_factory, eighths, pack):
    calls = [(str(3000 + 50 * at), f"{each // 8 or ''}'{each % 8}") for at, each in enumerate(eighths)]
    text = HEAD + block("C Corn Futures", [("MAY26", "452'4")]) + block("PY APR26 Corn Options CALL", calls)
    content = text.replace("\n", "\r\n").encode()
    (path := tmp_path_factory.mktemp("corn") / "stlags").write_bytes(gzip.compress(content) if pack else content)
    assert main(["quotes", str(path), "-o", f"{path}.csv"]) == 0
    rows = pl.read_csv(path.with_suffix(".csv"))
    assert rows["price"].to_list() == [each / 8 for each in eighths]
    assert rows.select("contract", "expiry", "forward", "strike").row(0) == ("ZCK26", "2026-03-27", 452.5, 300)


def test_a_report_stamped_after_midnight_is_of_the_day_before(tmp_path):
    late = saved(tmp_path, REPORT.replace("02/17/26 06:00 PM", "02/18/26 01:15 AM"))
    assert jaxfwd.read_curve(late, symbol="NG").valuation_date == "2026-02-17"


def test_a_bad_row_of_a_report_is_named(tmp_path):
    with pytest.raises(InputError, match=r"row 5, column SETT: '.6l' is not a number"):
        jaxfwd.read_options(saved(tmp_path, REPORT.replace(".61", ".6l", 1)), symbol="7A")


def test_cme_tables_of_two_days_are_not_combined_in_silence(capsys, tmp_path):
    options = saved(tmp_path, OPTIONS)
    assert quoted(capsys, options)[0].select("expiry", "forward", "price").row(0) == ("2026-05-14", 63.25, 3.5)
    for day, forward in [("03/03", 63.2), ("03/04", 64.1)]:
        curve = saved(tmp_path, FUTURES.replace("03/03", day), "futures.csv")
        rows, said = quoted(capsys, options, "--curve", curve, "-q")
        assert rows["forward"].to_list() == [forward] * 2
        assert f"is of 2026-{day.replace('/', '-')}, but the options are of 2026-03-02" in said


def test_eex_rows(capsys, tmp_path):
    with pytest.raises(InputError, match=r"German power: O2BQ \(2\).*DUTCH PEAK"):
        jaxfwd.read_quotes(saved(tmp_path, EEX))
    rows, _ = quoted(capsys, saved(tmp_path, EEX), "--symbol", "DEB")
    assert rows.select("delivery_end", "forward").rows() == [("2026-06-30", 81.5)] * 2


@pytest.mark.parametrize(
    ("symbol", "month", "day"),
    [
        ("CL", "2020-05", "2020-04-21"),
        ("NG", "2021-03", "2021-02-24"),
        ("BRN", "2021-02", "2020-12-30"),
        ("ZC", "2026-03", "2026-03-13"),
    ],
)
def test_well_known_last_trading_days(symbol, month, day):
    assert str(read_listed()[symbol].delivery(np.datetime64(month))) == day


@given(year=st.integers(2026, 2060), month=st.integers(1, 12))
def test_the_rules_agree_with_quantlibs_calendar(year, month):
    calendar, listed = ql.UnitedStates(ql.UnitedStates.NYSE), read_listed()
    oil = calendar.advance(calendar.adjust(ql.Date(25, month, year), ql.Preceding), -3, ql.Days)
    gas = calendar.advance(calendar.endOfMonth(ql.Date(1, month, year)), -2, ql.Days)
    contract = np.datetime64(f"{year}-{month:02}") + ONE_MONTH
    assert str(listed["LO"].series(contract).expiry) == calendar.advance(oil, -3, ql.Days).ISO()
    assert str(listed["NG"].delivery(contract)) == gas.ISO()


@pytest.mark.parametrize("header", ["NG{:02}", "NGc{}", "NG{} Comdty"])
def test_a_history_by_rank_follows_each_contract_through_its_roll(header, tmp_path):
    days = np.arange("2026-06-01", "2026-08-20", dtype="datetime64[D]")
    days, last = days[np.is_busday(days)], np.array([each[1] for each in GAS.values()][:2], dtype="datetime64[D]")
    # Each contract has a level of its own, and gains one percent a day.
    levels = (np.searchsorted(last, days)[:, None] + np.arange(1, 4)) * 1.01 ** np.arange(len(days))[:, None]
    columns = {header.format(rank + 1): levels[:, rank] for rank in range(3)} | {"ZZ01": 1.0, "ZZ02": 2.0}
    pl.DataFrame({"Date": days} | columns).write_csv(path := tmp_path / "ranks.csv")
    history = jaxfwd.read_history(path, symbol="LN")
    assert np.nanmax(abs(history.moves - np.log(1.01))) == approx(0, abs=1e-12)
    assert (history.deliveries[:2] == last).all()
    for symbol, message in [(None, "--symbol"), ("ZZ", "ZZ is not in the table")]:
        with pytest.raises(InputError, match=message):
            jaxfwd.read_history(path, symbol=symbol)


def test_one_command_fits_a_report(capsys, tmp_path):
    status, _, _ = run(capsys, "calibrate", saved(tmp_path, REPORT), "--symbol", "LO", "--out", tmp_path / "fit")
    fitted = pl.read_csv(tmp_path / "fit" / "fit.csv")
    assert status == 0 and (tmp_path / "fit" / "report.html").exists()
    np.testing.assert_allclose(fitted["model_price"], fitted["price"], atol=0.02)


def test_symbols_of_two_commodities_are_kept_apart(capsys, tmp_path):
    found = table(run(capsys, "quotes", saved(tmp_path, REPORT), "--symbol", "LO,LN")[1])
    assert sorted(found["symbol", "commodity"].unique().rows()) == [("LN", "NG"), ("LO", "CL")]
