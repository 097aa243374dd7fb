"""From solved segments to options: the strikes of a slice share its spectra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.market import black
from jaxfwd.market.schedule import Schedule, blocks_of
from jaxfwd.pricing.filon import integrate_panels
from jaxfwd.pricing.spectrum import Spectrum
from jaxfwd.runtime.arrays import is_transforming, sum_by
from jaxfwd.runtime.chunks import ChunkFunction, chunk_rows, map_rows, stream_chunks, take

_TILES = 8


def capped_share(spectrum: Spectrum, forward: Array, strike: Array, unroll: bool) -> Float[Array, " strikes"]:
    """One segment's share of `E min(F(T), K)`."""
    has_strike = strike > 0
    strike = jnp.where(has_strike, strike, forward)
    k = jnp.log(strike / forward)
    control = black.capped_mean(forward * jnp.exp(spectrum.log_mean), strike, spectrum.deviation)
    correction = forward * jnp.exp((1 - spectrum.damping) * k) * integrate_panels(spectrum.panels, k, unroll)
    return jnp.where(has_strike, jnp.where(spectrum.opens, control, 0) + correction, 0)


def sum_over_segments(
    function: ChunkFunction, schedule: Schedule, owner: np.ndarray, spectra: PyTree, columns: PyTree
) -> Any:
    """For each option, the sum over its slice's segments of `function(None, (spectra, columns), unroll)`.

    `spectra` has a row for each segment and `columns` for each option; `function` gets a row for each block.
    """
    blocks = blocks_of(schedule, owner)
    count = len(schedule.slice_of)
    if is_transforming():
        members, used = (part[:, : int(schedule.sizes.max())] for part in (blocks.members, blocks.used))
        rows = (take(spectra, blocks.segment), take(columns, members))
        return sum_by(members[used], map_rows(function, None, rows, 4 * blocks_a_chunk(), (False,))[used], count)

    def rows_at(rows: np.ndarray) -> PyTree:
        is_padding = np.append(False, rows[1:] == rows[:-1])
        return take(spectra, blocks.segment[rows]), take(columns, blocks.members[rows]), is_padding

    sums = np.zeros(0)
    for numbers, shares in stream_chunks(_by_tile, None, rows_at, len(blocks.segment), blocks_a_chunk(), (function,)):
        if not sums.size:
            sums = np.zeros((count, *shares.shape[2:]))
        members, used = blocks.members[numbers], blocks.used[numbers]
        if len(owner) == len(schedule):
            # Padding repeats a block's last option, and so its share too.
            sums[members] = shares
        else:
            np.add.at(sums, members[used], shares[used])
    return sums


def _by_tile(_: None, rows: tuple[PyTree, PyTree, Array], function: ChunkFunction) -> Array:
    """Tiles of padding are skipped, so that one program is quick on small books and on large ones."""
    tiles = jax.tree.map(lambda leaf: leaf.reshape(_TILES, -1, *leaf.shape[1:]), rows)
    shares_of = jax.jit(lambda tile: function(None, tile, True))

    def fill(index: Array, shares: Array) -> Array:
        tile = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), tiles[:2])
        return jax.lax.dynamic_update_index_in_dim(shares, shares_of(tile), index, 0)

    like = shares_of.eval_shape(take(tiles[:2], 0))
    shares = jax.lax.fori_loop(0, jnp.sum(~tiles[2][:, 0]), fill, jnp.zeros((_TILES, *like.shape), like.dtype))
    return shares.reshape(-1, *like.shape[1:])


def blocks_a_chunk() -> int:
    return chunk_rows(12 * _TILES)
