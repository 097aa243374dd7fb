"""The command line's grammar. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from collections.abc import Sequence

import jaxfwd

_EXIT = "exit status: 0 done, 2 bad input, 3 written but some row or the fit is not ok"


def _file_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    group = parser.add_argument_group("reading the table")
    group.add_argument("--symbol", action="append", metavar="A,B", help="the products to read, if there are several")
    group.add_argument("--products", metavar="FILE", help="a TOML file that describes more listed products")
    group.add_argument(
        "--column", action="append", default=[], metavar="FIELD=HEADER", help="read FIELD from this column"
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or , if it is ambiguous"
    )
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="how to read 01/02/2026, if it is ambiguous")
    group.add_argument(
        "--vol-unit", choices=["fraction", "percent"], help="the unit of implied_vol, if it is ambiguous"
    )
    group.add_argument("--strike-unit", choices=["price", "cents"], help="that of strikes far from their forwards")
    group.add_argument("--encoding", help="the text encoding, if it is not Unicode or Windows-1252")
    group.add_argument("--sheet", help="the sheet of a workbook, if several could be meant")
    return parser


def _market_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    group = parser.add_argument_group("market data that the table lacks")
    group.add_argument("--date", metavar="YYYY-MM-DD", help="the valuation date")
    group.add_argument("--rate", type=float, help="the continuously compounded interest rate, such as 0.03")
    group.add_argument("--rates", metavar="FILE", help="a discount curve: date or years, and rate or discount")
    group.add_argument("--curve", help="a file of futures prices, or nelson-siegel:LEVEL,SLOPE,CURVATURE,SCALE")
    return parser


def _machine_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    group = parser.add_argument_group("machine")
    group.add_argument("--device", choices=["cpu", "gpu", "cuda", "tpu"], help="default: the best that JAX finds")
    group.add_argument("--precision", choices=["float64", "float32"], default="float64", help="default: float64")
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="share the work among processes; process 0 listens here"
    )
    group.add_argument("--processes", type=int, metavar="N", help="the number of processes, with --coordinator")
    group.add_argument("--process-id", type=int, metavar="I", help="this process, from 0; only process 0 writes")
    group.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled programs")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    return parser


def machine_flags(argv: Sequence[str] | None) -> argparse.Namespace:
    """Those that join a job, from a command line whose others may be wrong."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False, allow_abbrev=False)
    for flag, kind in (("--coordinator", str), ("--processes", int), ("--process-id", int)):
        parser.add_argument(flag, type=kind)
    return parser.parse_known_args(argv)[0]


def _model_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "model", metavar="MODEL", help="a fit's folder, a model file, or a preset: levy, bns, state-dependent, wishart"
    )
    parser.add_argument("--factors", type=int, metavar="N", help="the size of a preset (default: 5)")
    parser.add_argument(
        "--drift", choices=["martingale", "fixed_lag"], help="the drift of a preset (default: martingale)"
    )
    return parser


def _book_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("options", metavar="OPTIONS", help="the options and futures, as CSV, Excel or Parquet")
    parser.add_argument("-o", "--output", metavar="FILE", help="write here and not to standard output")
    parser.add_argument(
        "--tolerance",
        type=float,
        help="the error allowed, as a share of the forward (default: 1e-8 for calls and puts)",
    )
    parser.add_argument("--paths", type=int, default=100_000, metavar="N", help="paths to simulate (default: 100000)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the simulation (default: 0)")
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxfwd", description="Price, risk and calibrate options on commodity forwards.", epilog=_EXIT
    )
    parser.add_argument("--version", action="version", version=f"jaxfwd {jaxfwd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    book, market, files, machine = _book_options(), _market_options(), _file_options(), _machine_options()

    valuing = _model_options(), book, market, files, machine

    def command(name: str, summary: str, *parents: argparse.ArgumentParser) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, parents=parents, epilog=_EXIT, allow_abbrev=False
        )

    price = command("price", "price a table of options", *valuing)
    price.add_argument(
        "--greeks",
        action="store_true",
        help="add delta, gamma, vega, theta, rho, vanna, volga, hedge_delta, and Black's",
    )
    price.add_argument("--method", choices=["fourier", "mc"], default="fourier", help="default: fourier")

    risk = command("risk", "a book's value, Greeks and value at risk: a table, or JSON in a pipe", *valuing)
    risk.add_argument("--quotes", nargs="+", metavar="QUOTES", help="add the vega to each smile of these quotes")
    risk.add_argument("--history", metavar="FILE", help="add the value at risk over these days of futures prices")
    risk.add_argument("--level", type=float, help="that of the value at risk (default: 0.99)")
    risk.add_argument("--hedge-with", metavar="FILE", help="add the lots of these that leave the least variance")
    risk.add_argument("--by", metavar="COLUMN", help="add subtotals for each label in this column")
    risk.add_argument("--report", metavar="FILE.html", help="also write one page of ladders, scenarios and losses")

    scenarios = command("scenarios", "revalue a book on a grid of moves, or on each day of a history", *valuing)
    scenarios.add_argument("--forwards", metavar="MOVES", help="of every forward, written --forwards=-0.1,0,0.1")
    scenarios.add_argument("--vols", metavar="MOVES", help="of every loading and price jump, written --vols=-0.2,0,0.2")
    scenarios.add_argument("--vol-points", metavar="POINTS", help="at the money, written --vol-points=-5,0,5")
    scenarios.add_argument(
        "--history", metavar="FILE", help="the next business day, with the curve moved as on each of these"
    )

    fits = argparse.ArgumentParser(add_help=False)
    fits.add_argument("fit", metavar="FIT", help="the folder of the first day's fit")
    fits.add_argument("later_fit", metavar="LATER_FIT", help="that of the later day's")
    explain = command("explain", "split a book's change into time, curve and volatility", fits, book, files, machine)
    explain.add_argument("--by", metavar="COLUMN", help="add subtotals for each label in this column")

    value = command(
        "value", "a storage or a swing contract's value, bounds and deltas", _model_options(), market, files, machine
    )
    value.add_argument("contract", metavar="CONTRACT.toml", help="its terms")
    value.add_argument("-o", "--output", metavar="FILE", help="write JSON here and not to standard output")
    value.add_argument(
        "--paths", type=int, metavar="N", help="paths to value on (default: enough for an error of 0.2%%)"
    )
    value.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the simulation (default: 0)")
    value.add_argument("--report", metavar="FILE.html", help="also write one page of volumes, triggers and deltas")

    quotes = command("quotes", "show how a file of quotes is understood", market, files, machine)
    quotes.add_argument("quotes", metavar="QUOTES", help="a table of quotes, or an exchange's settlements")
    quotes.add_argument("-o", "--output", metavar="FILE", help="write here and not to standard output")
    quotes.add_argument("--keep-all", action="store_true", help="keep every quote that has an implied volatility")

    fit = command("calibrate", "fit a model to option quotes", market, files, machine)
    fit.add_argument("quotes", nargs="+", metavar="QUOTES", help="tables of quotes, or an exchange's settlements")
    fit.add_argument("--out", required=True, metavar="DIR", help="the folder for the model, the curve and the report")
    fit.add_argument("--model", help="start from this fit, model file or preset (default: read one off the quotes)")
    fit.add_argument(
        "--marks-only", action="store_true", help="the daily refit: move only the marks and the clock of --model"
    )
    fit.add_argument(
        "--event", action="append", default=[], metavar="DATE,...", help="give these days a rate of their own"
    )
    fit.add_argument(
        "--shift", metavar="S", help="let forwards and strikes fall as far as -S; or for one commodity, CL=S"
    )
    fit.add_argument(
        "--correlation",
        action="append",
        default=[],
        metavar="A:B=0.95",
        help="a view on two commodities of a joint fit",
    )
    fit.add_argument("--history", metavar="FILE", help="hold spreads' volatilities near those of these futures prices")
    fit.add_argument(
        "--kind", choices=["wishart", "jump"], help="the covariance process of the start (default: wishart)"
    )
    fit.add_argument(
        "--loadings", choices=["exponential", "laguerre"], help="those of the start (default: exponential)"
    )
    fit.add_argument("--factors", type=int, metavar="N", help="the size of the start (default: 2, or 3 if joint)")
    fit.add_argument("--optimiser", choices=["lm", "lbfgs"], default="lm", help="default: lm, Levenberg–Marquardt")
    fit.add_argument("--freeze", action="append", default=[], metavar="NAME", help="leave this parameter as it is")
    fit.add_argument("--robust", action="store_true", help="let a bad quote pull less")
    fit.add_argument("--keep-all", action="store_true", help="fit every quote that has an implied volatility")
    fit.add_argument("--regularisation", type=float, default=1.0, metavar="X", help="scales the priors (default: 1)")
    fit.add_argument("--max-iterations", type=int, default=400, metavar="N", help="default: 400")
    fit.add_argument(
        "--restarts", type=int, default=0, metavar="N", help="also fit from N other starts, and compare unquoted prices"
    )

    surface = command("surface", "a fit's volatilities by month and delta", machine)
    surface.add_argument("fit", metavar="FIT", help="the folder of a fit")
    surface.add_argument("--deltas", help="Black's, written --deltas=-0.25,0.5,0.25 (default: those, and ±0.1)")
    surface.add_argument("--products", metavar="FILE", help="listed products of your own, in TOML")
    surface.add_argument("-o", "--output", metavar="FILE", help="write here and not to standard output")

    estimate = command("estimate", "fit loadings and a covariance to a history of futures prices", files, machine)
    estimate.add_argument(
        "history", metavar="HISTORY", help="a table of date, delivery and price, or with a column for each rank"
    )
    estimate.add_argument("-o", "--output", metavar="FILE", help="write the model here and not to standard output")
    estimate.add_argument("--factors", type=int, metavar="N", help="default: 3, or 2 more than the commodities")
    for each in (quotes, fit, estimate):
        each.add_argument("--joint", action="store_true", help="take the several commodities of the file together")

    command("info", "show the devices, the precision and the cache that will be used", machine)
    return parser
