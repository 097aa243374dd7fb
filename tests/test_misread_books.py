"""A column or a cell that changes a contract is read or refused, and never passed over."""

import bz2
import datetime
import gzip
import lzma
import tarfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from helpers import approx, constant_model, run, saved, table
from synthetic_report import HEAD, block, report
from test_ordinary_files import ROW, days, written

import jaxfwd
from jaxfwd import InputError
from jaxfwd.market import holidays

pytestmark = pytest.mark.usefixtures("unoptimised")

FLAT = constant_model([[0.09]], [1.0], [0.0], [1.0])
LAST_TRADES = ["2026-05-27", "2026-06-26", "2026-07-29", "2026-08-27", "2026-09-28"]
GAS = {"contract": ["NGM26", "NGN26", "NGQ26", "NGU26", "NGV26"], "price": [1.9, 2.3, 2.05, 2.6, 3.4]}


def read(folder, curve=None, **columns):
    return jaxfwd.read_options(written(folder, **columns), curve=curve)


def warned(caplog):
    return any(record.levelname == "WARNING" for record in caplog.records)


def deliveries(options):
    return [days(first[0]) for first, _ in options.contracts]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Buy/Sell", ["Sell", "Buy"]),
        ("Side", ["S", "B"]),
        ("Long/Short", ["SHORT", "long"]),
        ("B/S", ["-1", "1"]),
        ("Action", ["SLD", "BOT"]),
        ("Position", ["Short", "Long"]),
        ("What we did", ["Sell to open", "Bought"]),
    ],
)
def test_a_side_gives_the_sign(header, cells, tmp_path):
    assert read(tmp_path, quantity=[300, 100], **{header: cells}).quantity.tolist() == [-300, 100]
    assert read(tmp_path, quantity=[-300, 100], **{header: cells}).quantity.tolist() == [-300, 100]
    for sizes, sides in [([300, -100], cells), ([300, -100], cells[:1] * 2)]:
        with pytest.raises(InputError, match="row 3, column quantity: must not be negative beside a side"):
            read(tmp_path, quantity=sizes, **{header: sides})
    with pytest.raises(InputError, match=r"row 3, .*must be buy or sell"):
        read(tmp_path, **{header: [cells[0], ""]})


def test_what_only_looks_like_a_side(tmp_path):
    options = read(tmp_path, type=None, Side=["Put", "Call"], Tenor=["Short", "Long"])
    assert options.is_call.tolist() == [False, True] and options.quantity.tolist() == [1, 1]


def test_a_sign_survives_the_quotes_command_and_a_frame(capsys, tmp_path):
    output = run(capsys, "quotes", written(tmp_path, Side="sell", quantity=3, price=2.0))[1]
    assert jaxfwd.read_options(saved(tmp_path, output, "again.csv")).quantity[0] == -3
    assert jaxfwd.Options.from_frame(ROW | {"side": "sell", "quantity": 3}).quantity[0] == -3
    for header, cell in [("Buy/Sell", "Sell"), ("knock_out", 95), ("Style", "Asian")]:
        with pytest.raises(InputError, match="would change the contract"):
            jaxfwd.Options.from_frame(pd.DataFrame([ROW | {header: cell}]))


@pytest.mark.parametrize(
    ("columns", "product"),
    [
        ({"product": "binary"}, "digital"),
        ({"Payoff": "Cash-or-nothing"}, "digital"),
        ({"Description": "WTI Jun26 digital call"}, "digital"),
        ({"product": "Asian", "average_start": "2026-06-01"}, "average"),
        ({"Trade Type": "APO", "Averaging Start": "2026-06-01"}, "average"),
        ({"style": "Asian", "average_start": "2026-06-01"}, "average"),
        ({"product": "WTI"}, "vanilla"),
        ({"product": "Crude Oil Option", "style": "European", "Avg Price": 2.1}, "vanilla"),
        ({"Strategy": "collar", "Region": "Asian", "Notes": "no barrier", "knock_out": 0, "ratio": 1}, "vanilla"),
    ],
)
def test_a_product_that_we_have_is_read(columns, product, caplog, tmp_path):
    assert read(tmp_path, **columns).product.tolist() == [product] and not warned(caplog)


def test_commodities_and_products_may_share_a_column(caplog, tmp_path):
    assert read(tmp_path, product=["WTI", "digital", ""]).product.tolist() == ["vanilla", "digital", "vanilla"]
    assert not warned(caplog) and set(read(tmp_path, product="Wibble").product) == {"vanilla"}
    assert "row 2, column product: 'Wibble' is taken for a mere label" in caplog.text


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("product", "barrier", "barrier: is missing"),
        ("product", "Up-and-Out", "tells of a barrier"),
        ("product", "Straddle", "give each of its options a row"),
        ("product", "WTI average strike", "no average strike"),
        ("product", "asian", "average_start: is missing"),
        ("style", "Asian", "average_start: is missing"),
        ("style", "Bermudan", "no bermudan"),
        ("Option Style", "Wibble", "no style or payoff that is known"),
        ("Instrument Type", "OneTouch", "no one touch"),
        ("x7", "Knock-in call", "tells of a barrier"),
        ("Deal Type", "Digital Asian", "is both average and digital"),
        ("knock_out", "95", "a term that is not priced"),
        ("KO Level", "95", "a term that is not priced"),
        ("Strike 2", "80", "a term that is not priced"),
        ("Cap", "8", "a term that is not priced"),
        ("IsAsian", "yes", "a term that is not priced"),
        ("ratio2", "7.5", "applies only to a spread"),
        ("Label", "CLN26-CLQ26", "is a spread"),
    ],
)
def test_another_contract_is_refused_by_its_row(header, cell, message, tmp_path):
    with pytest.raises(InputError, match=rf"row 3, column .*{message}"):
        read(tmp_path, contract="CLN26", **{header: ["", cell]})


@pytest.mark.parametrize(
    "columns",
    [
        {"contract": "NGN26", "contract2": "NGQ26"},
        {"contract": "NGN26", "Leg 2": "NGQ26"},
        {"contract": "NGN26-NGQ26"},
        {"contract": "NGN26 / NGQ26"},
        {"contract": "NG Jul-26 vs NG Aug-26"},
        {"contract": "NGN26-Q26", "product": "CSO"},
        {"contract": "NGN26", "symbol": "G4"},
        {"contract": "G4N26"},
    ],
)
def test_a_spread_typed_by_its_contracts(columns, tmp_path):
    terms = {"expiry": None, "strike": 0.1} | columns
    for options in (read(tmp_path, GAS, **terms, forward=None), read(tmp_path, **terms, forward=2.3, forward2=2.05)):
        assert options.product[0] == "spread" and (options.forward[0], options.forward2[0]) == (2.3, 2.05)
        assert (days(options.expiry[0]), deliveries(options)) == ("2026-06-25", ["2026-07-01", "2026-08-01"])


@pytest.mark.parametrize(
    ("contract", "message"),
    [
        ("NGX26-H27", "a spread or a strip"),
        ("CLN26-HON26", "forward2 is missing"),
        ("NGN26-NGQ26", "forward2 is missing"),
    ],
)
def test_two_codes_that_are_not_enough_for_a_spread(contract, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, contract=contract)


@pytest.mark.parametrize("dates", [LAST_TRADES, [f"2026-{month:02}-01" for month in range(6, 11)]])
def test_a_bare_code_delivers_where_the_models_marks_are(dates, capsys, tmp_path):
    marks = jaxfwd.Marks(dates, [[1.0, 1.5, 0.8, 1.0, 1.0]])
    model = jaxfwd.Model(jaxfwd.ExponentialLoadings([0.5], [1.0], [3.0]), FLAT.covariance, marks=marks)
    stated = jaxfwd.price(model, read(tmp_path, delivery=dates[1])).value[0]
    assert jaxfwd.price(model, read(tmp_path, contract="NGN26")).value[0] == approx(stated, rel=1e-12)
    spread = {"forward2": 69, "strike": 1}
    by_code, by_date = (
        jaxfwd.price(model, read(tmp_path, **spread, **legs), method="mc", paths=500).value[0]
        for legs in ({"contract": "NGN26-NGQ26"}, {"delivery": dates[1], "delivery2": dates[2]})
    )
    assert by_code == by_date
    jaxfwd.save_model(model, tmp_path / "model.json")
    shown = table(run(capsys, "price", tmp_path / "model.json", written(tmp_path, contract="NGN26"))[1])
    assert shown.select("model_price", "delivery").row(0) == (approx(stated), dates[1])


def test_a_bare_code_reprices_the_quote_of_a_report(tmp_path):
    quotes = jaxfwd.read_quotes(saved(tmp_path, report(), "report.txt"), symbol="LO")
    fit = jaxfwd.calibrate(quotes, max_iterations=3)
    rows = fit.to_frame().with_columns(contract=pl.col("delivery").dt.offset_by("1mo").dt.strftime("LO %b%y"))
    bare = jaxfwd.read_options(rows.select("valuation_date", "contract", "forward", "strike", "type", "discount"))
    np.testing.assert_allclose(jaxfwd.price(fit.model, bare).value, fit.prices.value, rtol=1e-9)


@pytest.mark.parametrize(
    "curve",
    [GAS, GAS | {"delivery": LAST_TRADES}, {"delivery": LAST_TRADES, "price": GAS["price"]}],
    ids=["codes", "both", "dates"],
)
def test_a_strip_is_the_mean_of_its_own_months(curve, capsys, tmp_path):
    pl.DataFrame(curve).write_csv(path := tmp_path / "curve.csv")
    book = written(tmp_path, symbol="NG", contract="Q3 26", forward=None, strike=2.2)
    options = jaxfwd.read_options(book, curve=path)
    assert options.forward[0] == approx(np.mean(GAS["price"][1:4]))
    delta = jaxfwd.risk(FLAT, options).ladder.delta
    np.testing.assert_allclose(delta / delta.sum(), np.array([0, 1, 1, 1, 0]) / 3)
    jaxfwd.save_model(FLAT, tmp_path / "model.json")
    shown = table(run(capsys, "price", tmp_path / "model.json", book, "--curve", path)[1])
    assert shown.select("delivery", "delivery_end", "forward").row(0) == (
        "2026-07-01",
        "2026-09-30",
        options.forward[0],
    )
    with pytest.raises(InputError, match=r"column contract \(delivery\): is not covered by the curve"):
        read(tmp_path, path, symbol="NG", contract="Q4 26", forward=None)


def test_a_strip_on_futures_of_unknown_months_is_not_ok(tmp_path):
    curve, period = {"delivery": LAST_TRADES, "price": GAS["price"]}, {"delivery_end": "2026-08-31", "strike": 2.2}
    options = read(tmp_path, curve, contract="Q3 26", forward=None, delivery="2026-07-01", **period)
    assert jaxfwd.price(FLAT, options).reasons == ["forward_estimated"]


def test_the_output_shows_only_what_was_looked_up(capsys, tmp_path):
    def further_columns(*flags, **columns):
        output = table(run(capsys, "price", "bns", written(tmp_path, **columns), *flags)[1])
        return output[:, output.columns.index("status") + 1 :].to_dicts()

    assert further_columns() == []
    pl.DataFrame(GAS).write_csv(curve := tmp_path / "curve.csv")
    assert further_columns("--curve", curve, contract="NGN26", expiry=None, strike=2) == [
        {"expiry": "2026-06-25", "delivery": "2026-07-01", "forward_used": 2.3}
    ]


def test_a_dated_contract_keeps_its_price_on_a_later_day():
    curve = jaxfwd.FuturesCurve(["2026-05-20", "2026-06-19", "2026-07-20"], [90, 80, 70], valuation_date="2026-02-09")
    for today in ("2026-02-16", ["2026-02-09", "2026-02-16"]):
        options = jaxfwd.Options(expiry="2026-06-19", strike=80, curve=curve, valuation_date=today)
        assert (options.forward == 80).all() and (options.with_forward(curve).forward == 80).all()


@pytest.mark.parametrize(
    "columns",
    [
        {"DTE": 23},
        {"Days to expiry": 23},
        {"Expiry (days)": 23},
        {"Maturity": "23d"},
        {"expiry": "2026-03-11", "DTE": 9},
    ],
)
def test_days_to_expiry(columns, caplog, tmp_path):
    assert read(tmp_path, **{"expiry": None} | columns).expiry[0] == 23 / 365 and not warned(caplog)


def test_an_expiry_in_another_unit_is_named(caplog, tmp_path):
    assert (
        read(tmp_path, expiry=[0.5, 1, 12.5]).expiry[2]
        == read(tmp_path, expiry=None, **{"Expiry (years)": 12}).expiry + 0.5
    )
    for columns, message in [
        ({"expiry": [23, 51, 106]}, "could be days or years; head its column DTE"),
        ({"expiry": 45.5}, "could be days"),
        ({"expiry": None, "Expiry (months)": 3}, "counts months"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, **columns)


def test_merged_cells_and_the_dates_of_1904(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx", {"date_1904": True}) as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:F1", "Book of 16 February 2026")
        sheet.write_row("A2", [*ROW, "delivery"])
        serial = (datetime.date(2026, 6, 15) - datetime.date(1904, 1, 1)).days
        for row in (2, 3):
            sheet.write_row(row, 0, (ROW | {"expiry": serial}).values())
        sheet.merge_range("F3:F4", "2026-09-15")
    options = jaxfwd.read_options(path)
    assert [*map(days, [*options.expiry, *options.contracts[0][0]])] == ["2026-06-15"] * 2 + ["2026-09-15"] * 2


def test_a_blank_exercise_is_the_listed_style(tmp_path):
    options = read(tmp_path, contract="LON26", exercise=["", "european", "american"])
    assert options.is_american.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("code", "expiry", "delivery"),
    [
        ("O2BY 2027.01", "2026-12-10", "2027-01-01"),
        ("O2BY 2026.04", "2026-03-26", "2027-01-01"),
        ("O2BY 2026.10", "2026-09-25", "2027-01-01"),
        ("CDFU26", "2026-08-21", "2026-12-01"),
        ("CDFV26", "2026-09-25", "2027-12-01"),
        ("CDFZ26", "2026-11-20", "2027-12-01"),
    ],
)
def test_a_short_dated_option_is_on_a_later_future(code, expiry, delivery, tmp_path):
    options = read(tmp_path, contract=code, expiry=None)
    assert (days(options.expiry[0]), *deliveries(options)) == (expiry, delivery)


@pytest.mark.parametrize(("forward", "warns"), [(452.5, False), (470.0, True), (461.0, False)])
def test_parity_checks_the_table_of_products(forward, warns, caplog, tmp_path):
    text = HEAD + block("C Corn Futures", [("MAY26", "452'4"), ("JLY26", "470'0")])
    for side, sign in (("CALL", 1), ("PUT", -1)):
        prices = [(f"{strike}0", f"{20 + sign * (forward - strike) / 2}") for strike in (450, 460, 470)]
        text += block(f"PY APR26 Corn Options {side}", prices)
    jaxfwd.read_quotes(saved(tmp_path, text), rate=0.0)
    assert (
        "on ZCK26 at 452.5, but put-call parity gives 470, which is the price of the future of July 2026" in caplog.text
    ) == warns
    assert ("put-call parity gives" in caplog.text) == warns


def test_early_exercise_is_not_taken_for_another_future(caplog, tmp_path):
    """The put is worth its intrinsic value, so that European parity gives 438."""
    text = HEAD + block("C Corn Futures", [("DEC26", "450'0"), ("MAR27", "438'0")])
    text += block("PY DEC26 Corn Options CALL", [("7500", "0'2")]) + block(
        "PY DEC26 Corn Options PUT", [("7500", "300")]
    )
    jaxfwd.read_quotes(saved(tmp_path, text), rate=0.052)
    assert "put-call parity gives" not in caplog.text


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, gzip.compress])
def test_a_compressed_file_is_never_read_in_part(pack, tmp_path):
    header, row = (path := written(tmp_path)).read_bytes().splitlines(keepends=True)
    first, later = pack(header + row), pack(row * 50)
    path.write_bytes(first + bytes(8) + later + bytes(4))
    assert pack is not gzip.compress or len(jaxfwd.read_options(path)) == 51
    for damaged in (
        *[later] * (pack is not gzip.compress),
        later[:-9],
        b"?" + later[1:],
        later[:20] + bytes(3) + later[23:],
    ):
        path.write_bytes(first + damaged)
        with pytest.raises(InputError, match="cannot be unpacked"):
            jaxfwd.read_options(path)


def test_a_tar_file(tmp_path):
    for names in (["./book.csv"], ["a.csv", "b.csv"]):
        with tarfile.open(path := tmp_path / "book.tar.gz", "w:gz") as archive:
            for name in names:
                archive.add(written(tmp_path), name)
        if len(names) == 1:
            assert jaxfwd.read_options(path).strike[0] == 72
    with pytest.raises(InputError, match=r"holds 2 files \(a.csv, b.csv\)"):
        jaxfwd.read_options(path)


@pytest.mark.parametrize("then", ["20260216 19:30:00 GB", "20260216-13:30:00 US/Central", "2026-02-16 20:30 MET"])
def test_a_timestamp_with_the_name_of_its_zone(then, tmp_path):
    periods = {"delivery_end": "2026-02-16", "delivery2": "2026-02-16", "delivery_end2": "2026-02-16", "forward2": 69}
    options = read(
        tmp_path, strike=1, valuation_date="2026-02-16T14:30:00Z", expiry=then, delivery="2026-02-16", **periods
    )
    assert options.expiry[0] * 365 * 24 == approx(5)


def test_an_unknown_zone_matters_only_in_the_last_hours(tmp_path):
    assert days(read(tmp_path, expiry="20260615 19:30:00 XYZ").expiry[0]) == "2026-06-15"
    with pytest.raises(InputError, match="time zone that is not known"):
        read(tmp_path, valuation_date="2026-02-16T14:30:00Z", expiry="20260216 19:30:00 XYZ")


def test_parquet_columns_of_any_type(capsys, tmp_path):
    frame = pl.DataFrame(ROW | {"expiry": datetime.timedelta(73), "price": 3.0}).with_columns(
        pl.col("type").cast(pl.Enum(["put", "call"])),
        pl.col("strike").cast(pl.String).cast(pl.Categorical),
        label=pl.lit("=1+1", pl.Categorical),
        tags=pl.lit(["a", "b"]),
        owner=pl.struct(desk=pl.lit("oil")),
    )
    frame.write_parquet(path := tmp_path / "book.parquet")
    options = jaxfwd.read_options(path)
    assert (options.expiry[0], options.strike[0]) == (0.2, 72)
    for command in (["price", "bns"], ["quotes"]):
        output = table(run(capsys, *command, path)[1])
        assert output.select("label", "tags", "owner").row(0) == ("'=1+1", '["a", "b"]', '{"desk": "oil"}')
    assert run(capsys, "price", "bns", path, "-o", tmp_path / "out.parquet")[0] == 0
    assert pl.read_parquet(tmp_path / "out.parquet").select(frame.columns).equals(frame)


def test_a_calendar_says_which_years_it_knows(caplog):
    holidays._holidays.cache_clear(), holidays._warn_of_span.cache_clear()
    holidays.business_days(np.datetime64("2014-01-01"), np.datetime64("2014-02-01"), "ice")
    assert not warned(caplog)
    holidays.business_days(np.datetime64("2013-12-01"), np.datetime64("2014-02-01"), "ice")
    assert "ICE are known from 2014" in caplog.text


def test_a_refusal_names_the_field_that_was_given(tmp_path):
    with pytest.raises(InputError, match="row 2, column rate: gives a discount factor above the limit of 2"):
        read(tmp_path, expiry=29.5, rate=-0.05)
    with pytest.raises(InputError, match="row 3, column rate: is missing"):
        read(tmp_path, rate=[0.03, None])


def test_too_many_rows_are_refused_before_any_is_parsed(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxfwd.io.tables.table.MAX_ROWS", 3)
    assert len(read(tmp_path, strike=[70, 71, 72])) == 3
    monkeypatch.setattr("jaxfwd.io.tables.table.tidy_body", None)
    with pytest.raises(InputError, match="has more than 3 rows"):
        read(tmp_path, strike=[70, 71, 72, 73])
