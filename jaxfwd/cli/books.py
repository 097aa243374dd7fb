"""A model and a book from a command's flags, checked against each other."""

import argparse
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np

from jaxfwd.cli.inputs import names_in, options_of
from jaxfwd.contracts.positions import currencies_in, require_one_currency, require_sizes
from jaxfwd.errors import InputError
from jaxfwd.io.fit_folder import CURVE_FILE, QUOTED_FILE, RATES_FILE, FitMarket, read_fit_folder
from jaxfwd.io.model_file import MODEL_FILE
from jaxfwd.io.options_file import OptionsFile, priceable
from jaxfwd.io.tables.headers import normalised
from jaxfwd.models.calendar import on_the_marks
from jaxfwd.models.joint import AnyModel, commodities_of
from jaxfwd.models.legs import require_priceable
from jaxfwd.models.presets import PRESETS


class Settings(TypedDict):
    tolerance: float | None
    paths: int
    seed: int


class Groups(NamedTuple):
    """The distinct `labels` in a column, in the order of the rows, and the `number` of each row's."""

    labels: list[str]
    number: np.ndarray


def settings_of(arguments: argparse.Namespace) -> Settings:
    return Settings(tolerance=arguments.tolerance, paths=arguments.paths, seed=arguments.seed)


def files_of(model: str) -> list[str]:
    """Those that a MODEL may stand for."""
    return [model, *(str(Path(model) / name) for name in (MODEL_FILE, CURVE_FILE, RATES_FILE, QUOTED_FILE))]


def fit_of(model: str) -> FitMarket | None:
    is_preset = model in PRESETS and not (Path(model) / MODEL_FILE).exists()
    return read_fit_folder(model) if Path(model).is_dir() and not is_preset else None


def checked_book(model: AnyModel, file: OptionsFile, is_held: bool = True, by: Groups | None = None) -> None:
    """A book that `is_held` needs each position's size, and one currency in each group that it is added up `by`."""
    options = priceable(file)
    with file.table.located():
        require_priceable(commodities := commodities_of(model), on_the_marks(commodities, options))
        if is_held:
            require_sizes(options.terms, np.asarray(options.quantity))
            for number in (
                range(len(by.labels) if by and by.labels else 1) if len(currencies_in(options.terms)) > 1 else ()
            ):
                require_one_currency((options[by.number == number] if by else options).terms)


def book_of(model: AnyModel, arguments: argparse.Namespace) -> OptionsFile:
    return options_of(arguments.options, arguments, fit=fit_of(arguments.model), joint=names_in(model))


def groups_of(file: OptionsFile, column: str | None) -> Groups:
    """Without a `column` there is none, and every row has the number 0."""
    table = file.table
    if column is None:
        return Groups([], np.zeros(len(table.lines), int))
    if normalised(column) == "currency":
        own = file.options.terms.position.currency
        return Groups([*own.values], np.array(own.number))
    names = [normalised(header) for header in table.headers]
    place = (
        table.headers.index(column)
        if column in table.headers
        else names.index(name)
        if (name := normalised(column)) in names
        else table.places.get(column)
    )
    if place is None:
        raise InputError(f"{table.path}: has no column {column!r} for --by; choose from {', '.join(table.headers)}")
    labels = (cells := table.column(place)).unique(maintain_order=True)
    return Groups(labels.to_list(), cells.replace_strict(labels, range(len(labels))).to_numpy())
