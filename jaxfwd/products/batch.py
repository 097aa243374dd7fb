"""What every product's program is given, and what it gives back besides its results."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int, PyTree

from jaxfwd.fourier.inversion import Blocks


class Limits(NamedTuple):
    """The most segments for a slice, and the most steps for a segment."""

    room: Int[Array, ""]
    steps: Int[Array, ""]


class Batch(NamedTuple):
    """`groups` has a row for each slice, and only the `live` ones count. `columns` has one for each block."""

    groups: PyTree
    live: Bool[Array, " groups"]
    blocks: Blocks
    columns: PyTree
    limits: Limits


class Capacity(NamedTuple):
    """What a program is compiled to hold: `slots` segments in all, and for derivatives `recorded` steps of each."""

    slots: int
    recorded: int


class Wants(NamedTuple):
    """The groups that missed their target for lack of `room` or of `steps`."""

    room: Bool[Array, " groups"]
    steps: Bool[Array, " groups"]
