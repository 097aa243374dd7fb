"""Ordinary files that are easy to misread: each kind of fault, in several spellings."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from helpers import approx, run, saved, table
from hypothesis import given
from hypothesis import strategies as st

import jaxfwd
from jaxfwd import Dialect, InputError
from jaxfwd.market.dates import ONE_DAY

pytestmark = pytest.mark.usefixtures("unoptimised")

ROW = {"valuation_date": "2026-02-16", "expiry": "2026-06-15", "forward": 70, "strike": 72, "type": "call"}


def written(folder, **columns):
    """`ROW` with these columns, each one value or a list. `None` removes one."""
    kept = {name: cells for name, cells in (ROW | columns).items() if cells is not None}
    count = max(len(cells) if isinstance(cells, list) else 1 for cells in kept.values())
    return saved(folder, pd.DataFrame(kept, index=range(count)).to_csv(index=False))


def days(years):
    return str(np.datetime64("2026-02-16") + round(float(years) * 365) * ONE_DAY)


def workbook(folder, **columns):
    """A cell is a value, or the arguments of a formula or of a number with its format."""
    with xlsxwriter.Workbook(path := folder / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for place, (name, cell) in enumerate((ROW | columns).items()):
            sheet.write(0, place, name)
            if isinstance(cell, tuple) and isinstance(cell[0], str):
                sheet.write_formula(1, place, cell[0], None, cell[1])
            else:
                sheet.write(
                    1,
                    place,
                    *((cell[0], book.add_format({"num_format": cell[1]})) if isinstance(cell, tuple) else (cell,)),
                )
    return path


@given(
    whole=st.integers(1, 2000),
    eighths=st.integers(0, 7),
    form=st.sampled_from(["{}'{}", "{}’{}", "{}-{}", "{} {}/8", "{}'{}B"]),
)
def test_eighths(tmp_path_factory, whole, eighths, form):
    path = written(tmp_path_factory.mktemp("eighths"), forward=form.format(whole, eighths), strike=whole)
    assert jaxfwd.read_options(path).forward[0] == whole + eighths / 8


def test_an_apostrophe_that_is_not_eighths(tmp_path):
    options = jaxfwd.read_options(written(tmp_path, forward=["1'250.5", "'452", "'4", "452½"]))
    assert options.forward.tolist() == [1250.5, 452, 4, 452.5]
    for cell in ("452'8", "112'16"):
        with pytest.raises(InputError, match="row 2, column forward"):
            jaxfwd.read_options(written(tmp_path, forward=cell))


@given(
    first=st.dates(datetime.date(2026, 7, 1), datetime.date(2029, 12, 31)).map(lambda day: day.replace(day=1)),
    form=st.sampled_from(
        [
            "{:%b%y}",
            "{:%b-%y}",
            "{:%B %Y}",
            "CL {:%b%y}",
            "NG{:%b%y}",
            "{:%Y-%m}",
            "{:%m/%Y}",
            "{1}{0:%y}",
            "TTF{1}{0:%Y}",
            "/ZW{1}{0:%y}",
            "CL{1}{2} Comdty",
        ]
    ),
    header=st.sampled_from(["contract", "Contract Month", "delivery", "Ticker"]),
)
def test_spellings_of_a_month(tmp_path_factory, first, form, header):
    cell = form.replace("{:", "{0:").format(first, "FGHJKMNQUVXZ"[first.month - 1], first.year % 10)
    options = jaxfwd.read_options(written(tmp_path_factory.mktemp("month"), **{header: cell}))
    assert days(options.contracts[0][0][0]) == str(first)


@pytest.mark.parametrize(
    ("code", "first", "last"),
    [
        ("JAN27", "2027-01-01", "2027-01-01"),
        ("JLY26", "2026-07-01", "2026-07-01"),
        ("Q4 26", "2026-10-01", "2026-12-31"),
        ("Cal-27", "2027-01-01", "2027-12-31"),
        ("DEBQ 2027.01", "2027-01-01", "2027-03-31"),
        ("DCK26", "2026-06-15", "2026-06-15"),
        ("Jun 2026", "2026-06-15", "2026-06-15"),
    ],
)
def test_delivery_from_a_code(code, first, last, tmp_path):
    found = jaxfwd.read_options(written(tmp_path, contract=code)).contracts[0]
    assert (days(found[0][0]), days(found[1][0])) == (first, last)


def test_expiry_from_a_listed_code(tmp_path):
    options = jaxfwd.read_options(
        written(tmp_path, expiry=["", "", "2026-03-02"], contract=["CLM26", "LON26", "CLM26"])
    )
    assert list(map(days, options.expiry)) == ["2026-05-14", "2026-06-16", "2026-03-02"]
    assert options.is_american.tolist() == [True, True, False]
    for columns, message in [
        ({"expiry": None, "contract": "XYM26"}, "XY.*--products"),
        ({"contract": "CLM25"}, "June 2025"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxfwd.read_options(written(tmp_path, **columns))


@pytest.mark.parametrize("ticker", ["NG1 Comdty", "CLc1", "QG1", "HH1", "CL=F", "TZT1 Comdty"])
def test_a_rolling_ticker_is_named(ticker, caplog, tmp_path):
    options = jaxfwd.read_options(written(tmp_path, contract=ticker, expiry="2026-02-18"))
    assert options.contracts[0][0][0] < 0.05 and f"{ticker} is a rolling ticker" in caplog.text


@pytest.mark.parametrize(
    "curve",
    [
        "delivery,price\n2026-05-27,1.9\n2026-06-26,2.3\n2026-07-29,2.05",
        "delivery,price\n2026-06-01,1.9\n2026-07-01,2.3\n2026-08-01,2.05",
        "Contract,Settle\nNGM26,1.9\nNGN26,2.3\nCLN26,60",
        "Month,Settle\nJun-26,1.9\nJul-26,2.3",
    ],
)
def test_a_contract_gets_its_own_price_from_a_curve(curve, tmp_path):
    path = written(tmp_path, contract="NGN26", forward=None, strike=2.1)
    assert jaxfwd.read_options(path, curve=saved(tmp_path, curve, "curve.csv")).forward[0] == 2.3


def test_a_curve_of_another_day_keeps_its_dates_and_is_named(caplog, tmp_path):
    curve = jaxfwd.FuturesCurve(["2026-06-22", "2026-07-22"], [70, 80], valuation_date="2026-02-13")
    assert jaxfwd.read_options(written(tmp_path, delivery="2026-06-22"), curve=curve).forward[0] == 70
    assert "is of 2026-02-13, but the options are of 2026-02-16" in caplog.text


@pytest.mark.parametrize(
    ("now", "then"),
    [
        ("2026-02-16 08:30", "2026-02-16 13:30"),
        ("2/16/2026 8:30 AM", "2/16/2026 1:30 PM"),
        ("2026-02-16T14:30:00Z", "2026-02-16T13:30:00-06:00"),
        ("2026-02-15 22:00 CST", "2026-02-16 03:00 CST"),
        ("46069.3541666667", "46069.5625"),
    ],
)
def test_an_option_in_its_last_hours(now, then, tmp_path):
    options = jaxfwd.read_options(written(tmp_path, valuation_date=now, expiry=then, delivery="2026-02-16"))
    assert options.expiry[0] * 365 * 24 == approx(5)


def test_a_timestamp_keeps_its_own_date(tmp_path):
    stamp = pd.Timestamp("2026-06-15 23:30", tz="America/Chicago")
    pl.DataFrame(ROW | {"expiry": [stamp.to_pydatetime()]}).write_parquet(tmp_path / "book.parquet")
    books = [jaxfwd.read_options(path) for path in (written(tmp_path, expiry=str(stamp)), tmp_path / "book.parquet")]
    frames = (pd.DataFrame(ROW | {"expiry": [stamp]}), pl.read_parquet(tmp_path / "book.parquet"))
    books += [*map(jaxfwd.Options.from_frame, frames), jaxfwd.Options(**ROW | {"expiry": stamp.isoformat()})]
    assert [days(book.expiry[0]) for book in books] == ["2026-06-15"] * 5


@pytest.mark.parametrize(
    ("header", "date", "paid"),
    [
        ("payment_date", "2026-09-15", 211),
        ("Pay Date", "2026-09-15", 211),
        ("Settlement Date", "2026-09-15", 211),
        ("Settlement Date", "2026-02-18", 119),
    ],
)
def test_a_later_payment(header, date, paid, tmp_path):
    options = jaxfwd.read_options(written(tmp_path, rate=0.05, **{header: date}))
    assert options.discount[0] == approx(np.exp(-0.05 * paid / 365))


@pytest.mark.parametrize("cell", [(0.045, "0.00%"), (0.045, "0.0000%"), 4.5, (4.5, '0.0"%"'), "4.5%"])
def test_a_percent_cell_under_a_percent_header(cell, tmp_path):
    options = jaxfwd.read_options(workbook(tmp_path, **{"rate (%)": cell}))
    assert options.discount[0] == approx(np.exp(-0.045 * 119 / 365))


def test_a_typed_number_has_no_decimal_mark(tmp_path):
    pl.DataFrame(ROW | {"forward": 3.125, "strike": "3,25"}).write_parquet(tmp_path / "book.parquet")
    for path in (workbook(tmp_path, forward=3.125, strike="3,25"), tmp_path / "book.parquet"):
        options = jaxfwd.read_options(path, dialect=Dialect(decimal=","))
        assert (options.forward[0], options.strike[0]) == (3.125, 3.25)


@pytest.mark.parametrize("field", ["delivery", "rate", "valuation_date", "strike", "expiry", "quantity"])
@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!"])
def test_a_formulas_error_is_no_blank(field, error, tmp_path):
    for path in (workbook(tmp_path, **{field: ("=A9", error)}), written(tmp_path, **{field: error})):
        with pytest.raises(InputError, match=f"row 2, column {field}: .*formula"):
            jaxfwd.read_options(path)


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/book.csv", content)
        archive.writestr("__MACOSX/._book.csv", "")
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_file(pack, monkeypatch, tmp_path):
    content = (path := written(tmp_path)).read_bytes()
    path.write_bytes(pack(content))
    assert jaxfwd.read_options(path).strike[0] == 72
    path.write_bytes(pack(content)[:-20])
    with pytest.raises(InputError, match="cannot be unpacked"):
        jaxfwd.read_options(path)
    monkeypatch.setattr("jaxfwd.io.tables.compressed.MAX_UNPACKED", 1 << 20)
    path.write_bytes(pack(content * 20_000))
    with pytest.raises(InputError, match="more than the limit of 1 MB"):
        jaxfwd.read_options(path)


def test_strikes_in_another_unit(caplog, tmp_path):
    def read(unit=None, **columns):
        return jaxfwd.read_options(
            written(tmp_path, **columns), dialect=jaxfwd.Dialect(strike_unit=unit)
        ).strike.tolist()

    assert read(strike=[72, 7000]) == [72, 7000] and not caplog.text
    assert read("cents", strike=[7200, 7250]) == [72, 72.5] and read("price", strike=[7200]) == [7200]
    for columns in [{"strike": [7200, 7250]}, {"contract": "ZCN26", "forward": 450, "strike": 4.6}]:
        with pytest.raises(InputError, match=r"row 2, column strike: .*--strike-unit"):
            read(**columns)
    assert read(strike=[0.7]) == [0.7] and "far from the forward" in caplog.text


@pytest.mark.parametrize(
    "columns",
    [
        {"Settle": [3.1, 2.3], "Vol": [25, 40]},
        {"Settle": [3.1, 2.3], "Vol.": ["1,250", ""]},
        {"Settle": [3.1, 2.3], "Vol": ["1.2K", "3"]},
        {"Settle": ["3.1A", "2.3 B"]},
        {"Last": ["3.10s", "2.30*"]},
        {"price": [3.1, 2.3], "bid": -1, "ask": -1},
        {"price": [-1, -999], "bid": [3, 2.2], "ask": [3.2, 2.4]},
        {"price": [3.1, 2.3], "IV": [0, 0]},
        {"price": [3.1, 2.3], "IV": ["#N/A", -1]},
        {"price": [3.1, 2.3], "type": "European", "Put/Call": "C"},
        {"Last": [3.1, 2.3], "Close": ["yes", "no"]},
    ],
)
def test_quotes_among_other_figures(columns, tmp_path):
    plain = jaxfwd.Quotes(jaxfwd.Options(**ROW | {"strike": [72, 74]}), price=[3.1, 2.3])
    np.testing.assert_allclose(
        jaxfwd.read_quotes(written(tmp_path, strike=[72, 74], **columns)).market_vol, plain.market_vol
    )


def test_the_command_says_which_column_it_took(capsys, tmp_path):
    status, output, said = run(capsys, "quotes", written(tmp_path, Settle=["3.1", "CAB"], Vol=25))
    assert status == 0 and table(output)["set_aside"].to_list() == [None, "no quote"]
    assert "Settle as price" in said and "Vol is not read as implied_vol" in said


@pytest.mark.parametrize(
    ("header", "labels", "symbol"),
    [
        ("contract", ["CLN26", "NGN26"], "NG"),
        ("contract", ["ABN26", "CDN26"], "cd"),
        ("Symbol", ["LO", "LN"], "NG"),
        ("Commodity", ["Brent", "Cocoa"], "cocoa"),
        ("product", ["WTI", "Henry Hub"], "LN"),
    ],
)
def test_two_commodities_need_a_symbol(header, labels, symbol, tmp_path):
    path = written(tmp_path, forward=[70, 3.2], strike=[70, 3.3], iv=0.3, **{header: labels})
    with pytest.raises(InputError, match="--symbol"):
        jaxfwd.read_quotes(path)
    assert jaxfwd.read_quotes(path, symbol=symbol).options.strike.tolist() == [3.3]
    assert len(jaxfwd.read_options(path)) == 2


@given(
    cell=st.text("ACFGJLNQ0123459 '-/.:#%", max_size=9),
    field=st.sampled_from(["contract", "symbol", "delivery", "forward", "expiry"]),
)
def test_any_cell_is_read_or_refused_clearly(tmp_path_factory, cell, field):
    try:
        options = jaxfwd.read_options(written(tmp_path_factory.mktemp("any"), **{field: cell}))
    except InputError as error:
        assert "quotes.csv" in str(error)
    else:
        assert options.forward[0] > 0 and options.contracts[0][0][0] >= options.expiry[0]
