"""Tables as people save them, and the commands' handling of bad input."""

import datetime
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from helpers import approx, black_call, run, saved, table
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxfwd
from jaxfwd import Dialect, InputError
from jaxfwd.io.tables.source import Source
from jaxfwd.io.tables.table import Layout, read_table
from jaxfwd.io.tables.tidy_csv import tidy_body

pytestmark = pytest.mark.usefixtures("unoptimised")

PLAIN = """valuation_date,expiry,delivery,forward,strike,type,implied_vol
2026-02-16,2026-03-05,2026-04-01,1250.5,1200,put,0.35
2026-02-16,2026-11-25,2026-12-01,1300.25,1400.5,call,0.3125
"""
GERMAN = """Kurse vom 16.02.2026

Trade Date;Expiration;Delivery Start;Futures Price (EUR);Strike Price;C/P;IV
16.02.2026;05.03.2026;01.04.2026;1.250,5;1.200;P;35,0

16.02.2026;25.11.2026;01.12.2026;1.300,25;1.400,5;C;31,25
Quelle: Börse;;;;;;
"""
AMERICAN = """TRADEDATE\tEXPIRY\tCONTRACT\tUNDERLYING\tSTRIKE\tPUT/CALL\tVol
2/16/26\t3/5/26\tNGJ26\t$1,250.50\t1,200\t Put \t35%\r
2/16/26\t11/25/26\tNGZ6\t$1,300.25\t1,400.50\tCALL\t31.25%\r
Total\t\t\t\t2600.5\t\t\r
"""
SPELLED = PLAIN.replace("2026-03-05", '"Mar 5, 2026"').replace("2026-11-25", "25-Nov-26").replace("2026-04-01", "46113")
VARIANTS = {
    "plain": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "old-mac": PLAIN.replace("\n", "\r").encode(),
    "timestamps": PLAIN.replace("-16,", "-16T00:00:00Z,").replace("2026-12-01", "20261201").encode(),
    "spelled": SPELLED.encode(),
    "german": GERMAN.encode("cp1252"),
    "american": AMERICAN.encode(),
}


def assert_is_the_sample(quotes):
    options = quotes.options
    np.testing.assert_array_equal(options.expiry, np.array([17, 282]) / 365)
    np.testing.assert_array_equal(options.contracts[0][0], np.array([44, 288]) / 365)
    np.testing.assert_array_equal([options.forward, options.strike], [[1250.5, 1300.25], [1200, 1400.5]])
    np.testing.assert_array_equal(options.is_call, [False, True])
    np.testing.assert_allclose(quotes.market_vol, [0.35, 0.3125], rtol=1e-15)


@pytest.mark.parametrize("name", VARIANTS)
def test_spellings_of_one_table(name, tmp_path):
    (tmp_path / "quotes.csv").write_bytes(VARIANTS[name])
    assert_is_the_sample(jaxfwd.read_quotes(tmp_path / "quotes.csv"))


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "quotes.xlsx", {"default_date_format": "dd/mm/yy"}) as workbook:
        workbook.add_worksheet("Notes").write(0, 0, "Synthetic")
        sheet = workbook.add_worksheet("Quotes")
        sheet.write(0, 0, "Settlements")
        frame = pl.read_csv(PLAIN.encode(), try_parse_dates=True)
        for number, row in enumerate([frame.columns, *frame.rows()]):
            sheet.write_row(number + 2, 1, row)
    assert_is_the_sample(jaxfwd.read_quotes(tmp_path / "quotes.xlsx"))


def test_data_frames():
    frame = pl.read_csv(PLAIN.encode(), try_parse_dates=True)
    for each in (frame, pl.read_csv(PLAIN.encode()), pd.DataFrame(frame.to_dict(as_series=False))):
        assert_is_the_sample(jaxfwd.Quotes(jaxfwd.Options.from_frame(each), implied_vol=each["implied_vol"]))


def test_parquet_in_and_out(capsys, tmp_path):
    pl.read_csv(PLAIN.encode(), try_parse_dates=True).write_parquet(tmp_path / "in.parquet")
    assert_is_the_sample(jaxfwd.read_quotes(tmp_path / "in.parquet"))
    assert run(capsys, "price", "bns", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet")[0] == 0
    written, printed = (
        pl.read_parquet(tmp_path / "out.parquet"),
        table(run(capsys, "price", "bns", saved(tmp_path, PLAIN))[1]),
    )
    assert written["expiry"][0] == datetime.date(2026, 3, 5)
    assert written["model_price"].to_list() == printed["model_price"].to_list()


@given(number=st.floats(1e-6, 1e9), comma=st.booleans())
def test_numbers_lose_no_bit(tmp_path_factory, number, comma):
    text = f"expiry;forward;strike;type\n0.5;{number!r};{number!r};call\n"
    options = jaxfwd.read_options(saved(tmp_path_factory.mktemp("number"), text.replace(".", ",") if comma else text))
    assert float(options.strike[0]) == number


@pytest.mark.parametrize(
    ("text", "message", "dialect"),
    [
        (
            "date,expiry,forward,strike,type\n01/02/2026,03/04/2026,1,1,c",
            "row 2.*--date-order",
            Dialect(date_order="dmy"),
        ),
        (
            "expiry;forward;strike;type\n1;1.250;1.200;c",
            "row 2, column (forward|strike).*--decimal",
            Dialect(decimal="."),
        ),
        (
            "expiry,forward,strike,iv\n1,1,1,3.5",
            r"row 2, column iv \(implied_vol\).*--vol-unit",
            Dialect(vol_unit="percent"),
        ),
        ("expiry,forward,Basis,iv\n1,1,1,0.3", "no strike column.*--column strike=", Dialect({"strike": "basis"})),
    ],
)
def test_an_ambiguous_file_names_the_cause_and_the_cure(text, message, dialect, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxfwd.read_quotes(saved(tmp_path, text))
    if "iv" in text:
        assert len(jaxfwd.read_quotes(saved(tmp_path, text), dialect=dialect)) == 1
    else:
        assert len(jaxfwd.read_options(saved(tmp_path, text), dialect=dialect)) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1300.25", "-3", "row 3, column forward: must be above 0, but is -3; to go lower, fit a model with a --shift"),
        ("1300.25", "", "row 3, column forward: is missing"),
        ("1400.5", "14OO", "row 3, column strike: '14OO' is not a number"),
        ("1400.5", "1400,5", "row 3: has 8 cells but the header has 7"),
        ("2026-11-25", "2026-11-31", "row 3, column expiry: '2026-11-31' is not a day of the calendar"),
        ("2026-11-25", "soon", "row 3, column expiry: 'soon' is neither a date"),
        ("2026-12-01", "2026-10-01", "row 3, column delivery: is before expiry"),
        ("call", "cal", "row 3, column type: must be call or put"),
        ("implied_vol", "Strike", "could each be strike"),
        (",call,0.3125", "", "row 3: has 5 cells"),
        (PLAIN, "", "has no expiry column"),
    ],
)
def test_bad_input_names_its_place_and_keeps_the_old_output(old, new, message, capsys, tmp_path):
    output = saved(tmp_path, "yesterday", "out.csv")
    status, printed, errors = run(capsys, "price", "bns", saved(tmp_path, PLAIN.replace(old, new)), "-o", output)
    assert (status, printed, output.read_text()) == (2, "", "yesterday")
    assert "quotes.csv" in errors and message in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "tpu"], "no tpu device"),
        (["--rate", "3"], "fraction"),
        (["--date", "2026-02-17"], "differs from --date"),
        (["--tolerance", "0"], "tolerance"),
        (["--factors", "99"], "from 1 to 32"),
        (["-o", "no/such/folder.csv"], "cannot be written"),
    ],
)
def test_bad_flags(flags, message, capsys, tmp_path):
    status, _, errors = run(capsys, "price", "bns", saved(tmp_path, PLAIN), *flags)
    assert status == 2 and message in errors


def test_other_columns_pass_through_as_text_and_rows_keep_their_order(capsys, tmp_path):
    text = 'id,expiry,forward,strike,type,note\n007,2,1,1,c,=1+1\n003,-1,1,1,p,"a, b"\n001,1,1,1,p,-0.5\n'
    status, output, errors = run(capsys, "price", "bns", saved(tmp_path, text))
    rows = pl.read_csv(output.encode(), infer_schema=False)
    assert rows.columns[6:] == ["model_price", "model_vol", "error", "status"]
    assert rows.select("id", "note", "status").rows() == [
        ("007", "'=1+1", "ok"),
        ("003", "a, b", "expired"),
        ("001", "-0.5", "ok"),
    ]
    assert status == 3 and "first row 3" in errors


def test_forwards_from_parity_and_every_reason_to_set_a_quote_aside(tmp_path):
    strikes = np.arange(40.0, 64.0, 2)
    calls = black_call(51.3, strikes, 0.2)
    rows = [f"1,{k},C,{c:.3f}\n1,{k},P,{c - 51.3 + k:.3f}" for k, c in zip(strikes, calls)]
    odd = {
        "1,30,C,21.0": "below intrinsic value",
        "1,120,C,0.001": "at the minimum tick",
        "1,95,C,0.004": "far in the wings (delta under 1%)",
        "1,70,C,60": "above the no-arbitrage bound",
        "1,72,C,": "no quote",
        "-0.1,50,C,1.0": "expired",
        "2,50,C,7.0": "no forward: no call and put share a strike",
    }
    quotes = jaxfwd.read_quotes(saved(tmp_path, "\n".join(["expiry,strike,type,settle", *rows, *odd])))
    assert quotes.options.forward[0] == approx(51.3, abs=1e-3)
    assert list(quotes.set_aside[24:]) == list(odd.values())
    assert list(quotes.set_aside[:2]) == ["in-the-money twin of another quote", ""]
    np.testing.assert_allclose(quotes.market_vol[quotes.used], np.full(12, 0.2), atol=1e-4)


CELLS = st.sampled_from(
    [
        "1",
        "0.5",
        " 2",
        "CLM26",
        "Total 3",
        "expiry",
        '"3"',
        "call",
        "",
        '""',
        "#",
        "a b",
        '"a,b"',
        '"a\nb"',
        'a"b',
        '"a""b"',
        "\r",
    ]
)


@settings(max_examples=300)
@given(
    rows=st.lists(st.lists(st.just("7") | st.just("8") | CELLS, min_size=2, max_size=4), min_size=1, max_size=2),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
@example(rows=[['"1"', " 2", ""], ["3", "4", '"a b"']], end="\r\n")
def test_the_quick_reader_finds_what_the_careful_one_does(rows, end):
    content = end.join(["title", "expiry,strike,note", *map(",".join, rows), ""]).encode()

    def read(tidy_body):
        with (
            mock.patch("jaxfwd.io.tables.source.read_bytes", lambda *_: content),
            mock.patch("jaxfwd.io.tables.table.tidy_body", tidy_body),
        ):
            try:
                found = read_table(Source("book.csv"), Layout(("expiry", "strike"), ("expiry", "strike")))
            except jaxfwd.InputError as error:
                return str(error)
        return found.cells.rows(), found.lines.tolist()

    assert read(tidy_body) == read(lambda *_: None)


def test_a_tidy_file_takes_the_quick_reader():
    found = tidy_body(b'expiry,strike,type\r\n1, 2,"call"\r\n3,4,\r\n', ",", 1, 3)
    assert found.rows() == [("1", "2", "call"), ("3", "4", "")]


def test_text_in_an_encoding_that_nothing_tells_is_refused_by_name(tmp_path):
    for content, encoding in [(PLAIN.encode("utf-16-le"), "utf-16-le"), (f"\u3001\n{PLAIN}".encode("cp932"), "cp932")]:
        (path := tmp_path / "quotes.csv").write_bytes(content)
        with pytest.raises(jaxfwd.InputError, match="--encoding"):
            jaxfwd.read_quotes(path)
        assert_is_the_sample(jaxfwd.read_quotes(path, dialect=jaxfwd.Dialect(encoding=encoding)))
