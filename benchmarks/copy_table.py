"""The least that any pricer on this stack must do: import it, and read and write the table. The peer of `big_books`."""

import sys

import diffrax  # noqa: F401
import jax  # noqa: F401
import polars as pl

pl.read_csv(sys.argv[1]).write_csv(sys.argv[1] + ".copy")
