"""A model and a book from a command's flags, checked against each other."""

import argparse
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np

from jaxfwd.cli.inputs import commodity_warnings, names_in, options_of
from jaxfwd.errors import InputError
from jaxfwd.io.fit_folder import CURVE_FILE, RATES_FILE, FitFolder, read_fit_folder
from jaxfwd.io.lots import NO_SIZE
from jaxfwd.io.model_file import MODEL_FILE
from jaxfwd.io.options_file import OptionsFile, priceable
from jaxfwd.io.tables.headers import normalised
from jaxfwd.io.tables.text import notes
from jaxfwd.market import columns
from jaxfwd.models.joint import AnyModel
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
    return [model, *(str(Path(model) / name) for name in (MODEL_FILE, CURVE_FILE, RATES_FILE))]


def fit_of(model: str) -> FitFolder | None:
    is_preset = model in PRESETS and not (Path(model) / MODEL_FILE).exists()
    return read_fit_folder(model) if Path(model).is_dir() and not is_preset else None


def checked_book(model: AnyModel, file: OptionsFile, arguments: argparse.Namespace, is_held: bool = True) -> list[str]:
    """Returns the warnings that it gave. A book that `is_held` needs the size of each position."""
    options = priceable(file)
    with file.table.located():
        require_priceable(model, options)
        columns.require(~(file.lots.lacks_size & is_held), "lots", NO_SIZE)
    for warning in (warnings := commodity_warnings(model, file, arguments.products)):
        notes.warning("%s", warning)
    return warnings


def book_of(model: AnyModel, arguments: argparse.Namespace) -> OptionsFile:
    return options_of(arguments.options, arguments, fit=fit_of(arguments.model), joint=names_in(model))


def groups_of(file: OptionsFile, column: str | None) -> Groups:
    """Without a `column` there is none, and every row has the number 0."""
    table = file.table
    if column is None:
        return Groups([], np.zeros(len(table.lines), int))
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
