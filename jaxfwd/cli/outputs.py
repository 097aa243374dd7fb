"""Where results and progress go."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np
import polars as pl
from jaxtyping import Array, Int
from tqdm import tqdm

from jaxfwd.errors import InputError
from jaxfwd.io.model_file import json_text
from jaxfwd.io.output import with_plain_types, write_frame
from jaxfwd.io.tables.text import notes
from jaxfwd.market.result import Status
from jaxfwd.runtime.chunks import observed_by
from jaxfwd.runtime.files import descriptor_of, replacing, write_atomically


def is_writer() -> bool:
    return jax.process_index() == 0


def _standard_output() -> TextIO:
    if sys.stdout is None:
        raise InputError("standard output is closed; name a file with -o")
    return sys.stdout


def is_terminal(path: str | None) -> bool:
    return path is None and sys.stdout is not None and sys.stdout.isatty()


def check_writable(path: str | Path | None, *inputs: str | None) -> None:
    """Refuse before the work, and never overwrite an input."""
    if not is_writer() or (path is not None and descriptor_of(path) is not None):
        return
    if path is None:
        _standard_output()
        return
    target = Path(path)
    if target.suffix.lower() in (".xlsx", ".xls"):
        raise InputError(f"{path}: jaxfwd writes no workbooks; name it .csv or .parquet for a table, or else .json")
    if (
        target.is_dir()
        or not target.parent.is_dir()
        or not os.access(target if target.exists() else target.parent, os.W_OK)
    ):
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists and is writable")
    if target.is_file() and any(name and Path(name).exists() and target.samefile(name) for name in inputs):
        raise InputError(f"{path}: is also an input; write to another file")


def check_both_writable(output: str | None, report: str | None, *inputs: str | None) -> None:
    check_writable(output, *inputs)
    if report:
        check_writable(report, *inputs)
        if output and Path(output).resolve() == Path(report).resolve():
            raise InputError(f"{report}: is also the file of -o; name another for --report")


def write_text(text: str, path: str | None) -> None:
    if not is_writer():
        return
    if path is None:
        _standard_output().write(text)
        sys.stdout.flush()
    else:
        write_atomically(path, text.encode(errors="replace"))


def write_json(summary: Mapping[str, object], path: str | None) -> None:
    """A number that is not finite becomes null."""
    write_text(json_text(json.loads(json.dumps(summary), parse_constant=lambda _: None)), path)


def write_table(frame: pl.DataFrame, path: str | None) -> None:
    if not is_writer():
        return
    if path is not None:
        with replacing(path) as temporary:
            write_frame(frame, temporary, parquet=path.lower().endswith((".parquet", ".pq")))
    elif is_terminal(path):
        hidden: dict[str, Any] = {"tbl_hide_column_data_types": True, "tbl_hide_dataframe_shape": True}
        with pl.Config(tbl_rows=60, tbl_cols=-1, tbl_formatting="NOTHING", tbl_width_chars=-1, **hidden):
            print(with_plain_types(frame).with_columns(pl.col(pl.String).str.replace_all(r"\p{Cc}", " ")))
    else:
        write_frame(frame, sys.stdout.buffer)
        sys.stdout.flush()


def progress_bar(quiet: bool, **style: object) -> tqdm:
    """Shown only on a terminal, and only for work that takes a while."""
    return tqdm(disable=True if quiet else None, leave=False, delay=1, file=sys.stderr, **style)


@contextlib.contextmanager
def chunk_progress(quiet: bool) -> Iterator[None]:
    with progress_bar(quiet, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        with observed_by(advance):
            yield


def first_reason(status: Int[np.ndarray, " options"]) -> str:
    return Status(status[np.argmax(status != 0)]).name.lower()


def all_ok(statuses: Int[Array | np.ndarray, " options"], lines: np.ndarray) -> bool:
    """Warns of each kind of status that is not ok."""
    status = np.asarray(statuses)
    for code in np.unique(status[status != 0]):
        rows = lines[status == code]
        notes.warning(
            "%d of %d rows have the status %s, first row %d", len(rows), len(lines), Status(code).name.lower(), rows[0]
        )
    return not status.any()
