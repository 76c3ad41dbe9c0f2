"""Which of a model's blobs are still needed, by a rollback, a retraction or a calibration."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from worker.store.versions import Version


class Fit(NamedTuple):
    """What pruning must know of a blob that holds a model."""

    fingerprint: int
    is_mature: bool


def needed(
    versions: list[Version], fits: dict[str, Fit], in_use: Callable[[], Collection[int]]
) -> set[str]:
    """`versions` end with the current one. `fits` has all models among the blobs, and `in_use`
    gives the fits that assets' calibrations refer to.

    An earlier version keeps its base and its lessons, and is made from them again when wanted.
    """
    current = versions[-1]
    if current.parent:  # A copy's base is its shared model.
        kept = {current.digest, *(each.digest for v in versions for each in v.lessons)}
    else:
        bases = dict.fromkeys(version.base for version in reversed(versions))
        provisional = [base for base in bases if base in fits and not fits[base].is_mature]
        # A maturing model can go back by one fit, and so can one that a person has replaced.
        by_hand = next(v for v in versions if v.base == current.base).cause != "commission"
        spent = provisional[2 if current.base in provisional else int(by_hand) :]
        usable = [version for version in versions if version.base not in spent]
        kept = {blob for v in usable for blob in (v.base, *(each.digest for each in v.lessons))}
        # The version before, so that the last lesson is taken back without learning the rest again.
        kept.update(version.digest for version in usable[-2:])
    covered = {fits[digest].fingerprint for digest in kept if digest in fits}
    others = {fit.fingerprint: blob for blob, fit in fits.items() if fit.fingerprint not in covered}
    return kept.union(others[fit] for fit in (in_use() if others else ()) if fit in others)
