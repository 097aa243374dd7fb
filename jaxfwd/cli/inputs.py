"""From flags to models, curves and tables."""

import argparse
import math
from pathlib import Path

from jaxfwd.errors import InputError
from jaxfwd.io.book_curve import Curve
from jaxfwd.io.commodities import key_of
from jaxfwd.io.fit_folder import FitFolder
from jaxfwd.io.listed_file import read_listed
from jaxfwd.io.model_file import MODEL_FILE, load_model
from jaxfwd.io.options_file import Joint, OptionsFile, read_options_file
from jaxfwd.io.symbols import known_names
from jaxfwd.io.tables.source import Dialect
from jaxfwd.market.curves import NelsonSiegelCurve
from jaxfwd.market.dates import as_dates
from jaxfwd.models.joint import AnyModel, JointModel
from jaxfwd.models.model import Drift
from jaxfwd.models.presets import PRESETS, preset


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


def commodity_warnings(model: AnyModel, file: OptionsFile, products: str | None) -> list[str]:
    """A label that is not listed may be another name for a listed commodity, so it counts only against its like."""
    if isinstance(model, JointModel) or model.fitted is None or (own := model.fitted.commodity) is None:
        return []
    listed = read_listed(products)
    others = file.commodities.difference(own.split(", "), [key := key_of(own, listed)])
    others = frozenset(known_names(others, listed)) if known_names([key], listed) else others
    warning = f"The model was fitted to {own}, but {file.table.path} holds {', '.join(sorted(others))}."
    return [f"{warning} Use a model of that commodity, or pick rows with --symbol."] if others else []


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
    )


def _curve(arguments: argparse.Namespace) -> Curve:
    if not (arguments.curve or "").startswith("nelson-siegel:"):
        return arguments.curve
    try:
        level, slope, curvature, scale = map(float, arguments.curve.partition(":")[2].split(","))
    except ValueError:
        raise InputError("--curve nelson-siegel: takes four numbers, LEVEL,SLOPE,CURVATURE,SCALE") from None
    return NelsonSiegelCurve(level, slope, curvature, scale)


def options_of(
    path: str, arguments: argparse.Namespace, is_strict: bool = False, fit: FitFolder | None = None, joint: Joint = None
) -> OptionsFile:
    as_dates(arguments.date, "--date")
    if arguments.rate is not None and not (math.isfinite(arguments.rate) and abs(arguments.rate) <= 1):
        raise InputError(f"--rate must be a fraction a year, such as 0.03 for 3%, not {arguments.rate:g}")
    return read_options_file(
        path,
        arguments.date,
        arguments.rate,
        _curve(arguments),
        dialect_of(arguments),
        arguments.symbol,
        is_strict,
        fit,
        joint,
    )


def agree_on_files(arguments: argparse.Namespace) -> None:
    """Once every file is read, and before any work."""
    if hosts := arguments.hosts:
        names = hosts.gathered("names", [name for name, _ in arguments.digests])[0]
        labels = (
            f"the content of {name} (file {at})"
            for at, name in enumerate([*names, *["another"] * len(arguments.digests)], 1)
        )
        hosts.agree("files", {label: digest for label, (_, digest) in zip(labels, arguments.digests)})
