"""NP3, the uncorrelated configurations of a transition, and the correlation behind r_conf."""

import numpy as np

from detector.support.arrays import Floats, Ints
from detector.support.blocks import blocks
from detector.support.jit import compiled, inlined, rare
from detector.support.lanes import double, isnan, sqrt, squared, total, where, zeros

LENGTH = 32_767
"""Of the directions that the kernel reads, so that they fill a 16-bit integer."""

_LLOYD_ROUNDS = 8
_NO_LENGTH = 1e-12


def directions(vectors: Floats, pearson: bool) -> Floats:
    """Unit vectors, whose dot products are the correlations. A zero vector stays zero."""
    exact = vectors.astype(np.float64)
    if pearson:
        exact -= exact.mean(axis=1, keepdims=True)
    length = np.sqrt(np.einsum("ij,ij->i", exact, exact))[:, None]
    unit: Floats = exact / np.maximum(length, _NO_LENGTH)
    return unit


def uncorrelated(vectors: Floats, eta: float, pearson: bool) -> Floats:
    """In order, keep each vector whose correlation with every kept one is below η."""
    kept = np.empty(len(vectors), np.int64)
    return vectors[kept[: _thin(directions(vectors, pearson), eta, kept)]]


def unlike(vectors: Floats, others: Floats, zeta: float, pearson: bool) -> Floats:
    """The vectors whose correlation with each of `others` is below ζ."""
    correlations = np.abs(directions(vectors, pearson) @ directions(others, pearson).T)
    remaining: Floats = vectors[correlations.max(axis=1) < zeta]
    return remaining


def capped(vectors: Floats, n_w: int | None) -> Floats:
    """At most n_w vectors: the K-means centres, from evenly spaced starts."""
    if n_w is None or len(vectors) <= n_w:
        return vectors
    centres = vectors[np.arange(n_w) * len(vectors) // n_w]
    _lloyd(vectors, centres, np.empty(len(vectors), np.int64))
    return centres


@inlined
def mismatch(
    vector: Floats, size: int, units: Floats, first: int, last: int, pearson: bool
) -> float:
    """One minus a configuration's best correlation with units[first:last], over those of its `size`
    components that are present. Both are padded with zeros."""
    square = best = np.float32(0)
    for k in range(first, last, 4):  # Four at once, as each sum waits for its own last step.
        second, third, fourth = min(k + 1, last - 1), min(k + 2, last - 1), min(k + 3, last - 1)
        squares = a = b = c = d = zeros()
        for part in blocks(units.shape[1]):
            value = vector[part]
            squares += squared(value)
            a += value * units[k, part]
            b += value * units[second, part]
            c += value * units[third, part]
            d += value * units[fourth, part]
        square = total(squares)
        best = max(best, abs(total(a)), abs(total(b)), abs(total(c)), abs(total(d)))
    if pearson or isnan(square):
        return _partial_mismatch(vector, size, units, first, last, pearson)
    return 0.0 if square < _NO_LENGTH else max(0.0, 1.0 - float(best / sqrt(square)) / LENGTH)


@rare
def _partial_mismatch(
    vector: Floats, size: int, units: Floats, first: int, last: int, pearson: bool
) -> float:
    best = 0.0
    for k in range(first, last):
        n = size
        xs = ys = xxs = yys = xys = double(zeros())
        for part in blocks(units.shape[1]):
            missing = part[isnan(vector[part])]
            a, b = (
                double(where(missing, 0, vector[part])),
                double(where(missing, 0, units[k, part] / LENGTH)),
            )
            n, xs, ys = n - len(missing), xs + a, ys + b
            xxs, yys, xys = xxs + a * a, yys + b * b, xys + a * b
        xx, yy, xy = total(xxs), total(yys), total(xys)
        if pearson and n:
            x, y = total(xs), total(ys)
            xx, yy, xy = xx - x * x / n, yy - y * y / n, xy - x * y / n
        if xx < _NO_LENGTH:
            return 0.0
        best = max(best, abs(xy) / sqrt(xx * max(yy, _NO_LENGTH)))
    return max(0.0, 1.0 - best)


@compiled
def _thin(units: Floats, eta: float, kept: Ints) -> int:
    count = 0
    for k in range(len(units)):
        new = True
        for other in range(count):
            dot = square = 0.0
            for j in range(units.shape[1]):
                dot += units[k, j] * units[kept[other], j]
                square += units[k, j] * units[k, j]
            if abs(dot) >= eta or square < 0.5:
                new = False
                break
        if new:
            kept[count] = k
            count += 1
    return count


@compiled
def _lloyd(vectors: Floats, centres: Floats, nearest: Ints) -> None:
    for _ in range(_LLOYD_ROUNDS):
        for k in range(len(vectors)):
            least = np.inf
            for c in range(len(centres)):
                square = np.float32(0)
                for j in range(vectors.shape[1]):
                    square += (vectors[k, j] - centres[c, j]) * (vectors[k, j] - centres[c, j])
                if square < least:
                    least, nearest[k] = float(square), c
        for c in range(len(centres)):
            members = 0
            for k in range(len(vectors)):
                if nearest[k] == c:
                    members += 1
                    share = np.float32(1 / members)
                    for j in range(vectors.shape[1]):
                        centres[c, j] += (vectors[k, j] - centres[c, j]) * share
