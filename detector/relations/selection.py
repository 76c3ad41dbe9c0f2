"""Choosing the few terms that a relation reads, by forward selection."""

from typing import NamedTuple

import numpy as np

from detector.paper import transitions
from detector.support.arrays import Bools, Floats, Ints

_MOST_ROWS = 12_000  # Enough to rank terms.
_MOST_GROUPED_TERMS = 100  # Twenty sensors. With more, a covariance for each transition is slow.
_SMALLEST_GROUP = 60  # Four rows for each term.


class Choice(NamedTuple):
    terms: list[int]
    unexplained: float  # The variance that is left.
    cost: float  # The information criterion, for each row.


class Selector:
    """Looks at an even sample of the rows."""

    def __init__(self, terms: Floats, usable: Bools, stride: int) -> None:
        self._every = 1 + len(terms) // _MOST_ROWS
        self._terms = terms[:: self._every].astype(np.float64)
        self._usable = usable[:: self._every]
        self._worth = min(1.0, self._every / stride)  # Overlapping block means count for less.
        self._covariance = _covariance(self._terms[self._usable.any(axis=1)])

    def choose(
        self,
        sensor: int,
        target: int,
        allowed: Bools,
        floors: Floats,
        codes: Ints | None,
        most: int,
    ) -> Choice:
        """With `codes`, also try a relation for each transition.

        On a nonlinear system a term can matter in every transition and still cancel out overall.
        """
        rows = self._usable[:, sensor]
        counts = np.array([rows.sum() * self._worth])
        best = _forward(self._covariance[None], counts, target, allowed, floors, most)
        if codes is None or len(allowed) > _MOST_GROUPED_TERMS:
            return best
        visits = transitions.visits(np.where(rows, codes[:: self._every], -1))
        groups = [visit for _, visit in visits if len(visit) >= _SMALLEST_GROUP]
        if sum(map(len, groups)) < rows.sum() / 2 or not groups:
            return best
        covariances = np.array([_covariance(self._terms[group]) for group in groups])
        counts = np.array([len(group) * self._worth for group in groups])
        local = _forward(covariances, counts, target, allowed, floors, most)
        if local.cost >= best.cost:
            return best
        return local._replace(terms=list(dict.fromkeys(local.terms + best.terms))[:most])


def _covariance(terms: Floats) -> Floats:
    centred = terms - terms.sum(axis=0) / max(1, len(terms))
    return np.asarray(centred.T @ centred / max(1, len(terms)))


def _forward(
    covariances: Floats, counts: Floats, target: int, allowed: Bools, floors: Floats, most: int
) -> Choice:
    """Add the best term while it pays its penalty, in all groups at once (a pivoted Cholesky)."""
    total = max(counts.sum(), 2.0)
    penalty = 2 * np.log(max(2, allowed.sum())) + 2 + 2 * (len(counts) - 1)
    left = np.einsum("gii->gi", covariances) + floors**2
    shared = covariances[:, target].copy()
    factors = np.zeros((*left.shape, 0))
    open_terms, chosen = allowed.copy(), list[int]()
    while len(chosen) < min(most, total // 8) and open_terms.any():
        explained = shared**2 / (np.maximum(left, floors**2) * left[:, target, None])
        gains = np.where(open_terms, counts @ -np.log1p(-explained.clip(max=1 - 1e-9)), 0)
        term = int(gains.argmax())
        if gains[term] < penalty:
            break
        column = covariances[:, term] - np.einsum("gfk,gk->gf", factors, factors[:, term])
        column /= np.sqrt(left[:, term, None])
        shared -= column * column[:, target, None]
        left = np.maximum(left - column**2, floors**2)
        factors = np.concatenate([factors, column[:, :, None]], axis=2)
        open_terms[term] = False
        chosen.append(term)
    cost = (counts @ np.log(left[:, target]) + penalty * (len(chosen) + 1)) / total
    return Choice(chosen, float(counts @ left[:, target] / total), float(cost))
