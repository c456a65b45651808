"""Scrambled Sobol points and pseudo-random numbers, as standard normals.

Sobol point n is the exclusive or of the direction numbers of n's binary digits. QuantLib gives
those, from the tables of Joe and Kuo (2008). They are expanded and scrambled here, a block at a
time, because a block must be reachable from its index alone and be made without Python's lock.

Owen's (1995) scrambling flips each binary digit at random, depending on the digits before it. With
the digits reversed, adding and multiplying carry in just that direction, so a hash does it (Laine
and Karras, 2011; Burley, 2020).
"""

from __future__ import annotations

import functools

import numpy as np
import QuantLib as ql
from numpy.typing import NDArray
from scipy.special import ndtri

from payoffdsl.base.arrays import Array

# Uniform numbers are held with their binary digits reversed: the lowest bit is worth a half.
Bits = NDArray[np.uint32]
_INDEX_BITS = 27  # a scramble can have 2^27 points, more than the limit on paths allows
_CELL_BITS = 14  # Φ⁻¹ is linear on each of 2^14 cells: more are more exact, but leave the cache
_EXACT_CELLS = 16  # at each end, where Φ⁻¹ bends too much for that, and is worked out in full
_CHUNK = 1 << 16  # numbers worked on at once, to stay in the processor's cache


def _reversed(x: Bits) -> Bits:
    """Reverses all 32 bits, by swapping neighbouring bits, pairs, fours and then bytes."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F)):
        x = (((x >> shift) & mask) | ((x & mask) << shift)).astype(np.uint32)
    return x.byteswap()


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int) -> Bits:
    """Row k is the point with index 2^k."""
    rows = []
    for bit in range(_INDEX_BITS):
        generator = ql.SobolRsg(dimensions, 0, ql.SobolRsg.JoeKuoD6)
        generator.skipTo(2 ** (bit + 1) - 2)  # QuantLib counts in Gray code, from 1
        rows.append(generator.nextInt32Sequence())
    return _reversed(np.array(rows, dtype=np.uint32))


def sobol_block(dimensions: int, first: int, count: int) -> Bits:
    """Points `first` onwards, one to a column. `count` is a power of two that divides `first`."""
    directions = _directions(dimensions)
    block = np.zeros((dimensions, count), dtype=np.uint32)
    for bit, direction in enumerate(directions):
        if first >> bit & 1:
            block[:, 0] ^= direction
    for bit in range(count.bit_length() - 1):
        block[:, 1 << bit : 2 << bit] = block[:, : 1 << bit] ^ directions[bit, :, None]
    return block


def scrambled(points: Bits, keys: Bits) -> Bits:
    """Owen's nested scrambling, by a hash in which each digit depends on the earlier ones alone."""
    # The constants only mix the bits. Even ones, and an odd key, keep the hash one to one.
    x: Bits = points ^ (points * np.uint32(0x3D20ADEA))
    x = x + keys[0]
    x *= keys[1] | 1
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    x ^= keys[2]
    return np.asarray(x)


@functools.cache
def _quantile_table() -> tuple[Array, Array]:
    """For each cell of probability, Φ⁻¹ as start + rise × (the other bits), or NaN in the tails.

    The other bits are used unreversed. That only shuffles the points within a cell.
    """
    cells = 1 << _CELL_BITS
    order = _reversed(np.arange(cells, dtype=np.uint32)) >> (32 - _CELL_BITS)
    left, middle, right = (ndtri((order + part) / cells) for part in (0.0, 0.5, 1.0))
    inside = (order >= _EXACT_CELLS) & (order < cells - _EXACT_CELLS)
    with np.errstate(invalid="ignore"):
        # The chord, moved to have the cell's own mean by Simpson's rule.
        start = left + (middle - (left + right) / 2) * 2 / 3
        rise = (right - left) / 2 ** (32 - _CELL_BITS)
        return np.where(inside, start + rise / 2, np.nan), np.where(inside, rise, 0.0)


def normals(bits: Bits, out: Array) -> None:
    """The inverse normal distribution, by table. Both arrays are flat and of one length."""
    start, rise = _quantile_table()
    for first in range(0, len(bits), _CHUNK):
        chunk = bits[first : first + _CHUNK]
        z = out[first : first + _CHUNK]
        cells = (chunk & ((1 << _CELL_BITS) - 1)).astype(np.intp)
        rise.take(cells, out=z, mode="wrap")  # the mode that skips the check of each index
        z *= (chunk >> _CELL_BITS).view(np.int32)
        z += start.take(cells, mode="wrap")
    tails = np.flatnonzero(np.isnan(out))
    out[tails] = ndtri((_reversed(bits[tails]) + 0.5) / 2**32)


def random_bits(generator: np.random.Generator, count: int) -> Bits:
    """Pseudo-random uniforms, two from each of the generator's 64-bit words."""
    raw = generator.bit_generator.random_raw((count + 1) // 2)
    return np.asarray(raw).view(np.uint32)[:count]
