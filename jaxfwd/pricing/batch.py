"""What every product's pipeline is given, and what it gives back besides its results."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.fourier.inversion import Blocks
from jaxfwd.market.schedule import Delivery


class Dates(NamedTuple):
    """`delivery` has a further axis for the legs, if a product has several."""

    expiry: Float[Array, " groups"]
    delivery: Delivery


class Limits(NamedTuple):
    """The most segments for a slice, and the most steps for a segment."""

    segments: Int[Array, ""]
    steps: Int[Array, ""]


class Batch(NamedTuple):
    """The options of a group share their solves, and only `active` groups count. `columns` has a row for each block."""

    groups: Dates
    active: Bool[Array, " groups"]
    blocks: Blocks
    columns: PyTree
    limits: Limits


class LimitsReached(NamedTuple):
    """The groups that missed their target at the limit on `segments` or on `steps`."""

    segments: Bool[Array, " groups"]
    steps: Bool[Array, " groups"]
