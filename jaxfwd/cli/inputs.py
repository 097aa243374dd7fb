"""From flags to models, curves and tables."""

import argparse
import math
from pathlib import Path

from jaxfwd.contracts.in_market import MAX_RATE
from jaxfwd.errors import InputError
from jaxfwd.io.book_curve import Curve
from jaxfwd.io.fit_folder import FitMarket
from jaxfwd.io.model_file import MODEL_FILE, load_model
from jaxfwd.io.options_file import Joint, OptionsFile, interest_of, read_options_file
from jaxfwd.io.tables.source import Dialect
from jaxfwd.io.tables.text import read_bytes
from jaxfwd.market.curves import NelsonSiegelCurve
from jaxfwd.market.dates import as_dates
from jaxfwd.market.listed_table import products_path
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.models.model import Drift
from jaxfwd.models.presets import PRESETS, preset

_MAX_PRODUCTS = 1 << 20


def model_of(name: str, factors: int | None, drift: Drift | None = None) -> AnyModel:
    if name in PRESETS and not (Path(name).is_file() or Path(name, MODEL_FILE).exists()):
        return preset(name, 5 if factors is None else factors, drift=drift or "martingale")
    if not Path(name).exists():
        raise InputError(f"{name}: is neither a file, a fit's folder nor one of the presets {', '.join(PRESETS)}")
    if factors is not None or drift:
        raise InputError(f"--factors and --drift shape a preset; edit {name} to change that model")
    return load_model(name)


def names_in(model: AnyModel | None) -> Joint:
    return tuple(model.commodities) if isinstance(model, JointModel) else None


def dialect_of(arguments: argparse.Namespace) -> Dialect:
    pairs = [mapping.partition("=") for mapping in arguments.column]
    if not all(field and header for field, _, header in pairs):
        raise InputError("--column takes FIELD=HEADER, such as --column strike=Basispreis")
    columns = {field.strip().lower(): header for field, _, header in pairs}
    return Dialect(
        columns,
        arguments.encoding,
        arguments.sheet,
        arguments.decimal,
        arguments.date_order,
        arguments.vol_unit,
        arguments.products,
        arguments.strike_unit,
    )


def curve_in(arguments: argparse.Namespace) -> Curve:
    if not (arguments.curve or "").startswith("nelson-siegel:"):
        return arguments.curve
    try:
        level, slope, curvature, scale = map(float, arguments.curve.partition(":")[2].split(","))
    except ValueError:
        raise InputError("--curve nelson-siegel: takes four numbers, LEVEL,SLOPE,CURVATURE,SCALE") from None
    return NelsonSiegelCurve(level, slope, curvature, scale)


def check_market_flags(arguments: argparse.Namespace) -> None:
    as_dates(arguments.date, "--date")
    if arguments.rate is not None and not (math.isfinite(arguments.rate) and abs(arguments.rate) < MAX_RATE):
        raise InputError(
            f"--rate must be a fraction a year below {MAX_RATE}, such as 0.03 for 3%, not {arguments.rate:g}"
        )


def options_of(
    path: str, arguments: argparse.Namespace, is_strict: bool = False, fit: FitMarket | None = None, joint: Joint = None
) -> OptionsFile:
    check_market_flags(arguments)
    return read_options_file(
        path,
        arguments.date,
        interest_of(arguments.rate, arguments.rates, dialect_of(arguments)),
        curve_in(arguments),
        dialect_of(arguments),
        arguments.symbol,
        is_strict,
        fit,
        joint,
    )


def agree_on_files(arguments: argparse.Namespace) -> None:
    """Once every file is read, and before any work."""
    if hosts := arguments.hosts:
        if products := products_path(arguments.products):
            read_bytes(products, _MAX_PRODUCTS)
        names = hosts.gathered("names", [name for name, _ in arguments.digests])[0]
        labels = (
            f"the content of {name} (file {at})"
            for at, name in enumerate([*names, *["another"] * len(arguments.digests)], 1)
        )
        hosts.agree("files", {label: digest for label, (_, digest) in zip(labels, arguments.digests)})
