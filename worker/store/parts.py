"""A copy of each asset's own parts, for feedback and for `plantwatch models`.

The asset itself goes by its checkpoint.
"""

from typing import Any

from detector.support.envelope import Format
from worker.assets.asset import Asset
from worker.store.connection import Store, key
from worker.store.fields import readable, update
from worker.training.calibration import Part

PARTS = Format("own parts", b"PWOP", list[Part])


def write(pipe: Any, asset: Asset) -> None:
    parts = asset.learned.parts
    update(pipe, key("parts", asset.model), {asset.name: PARTS.pack(parts) if parts else None})


def of_asset(store: Store, model: str, asset: str) -> list[Part]:
    """One for each of its last services, the latest last."""
    with store.client() as redis:
        data = redis.hget(key("parts", model), asset)
    return PARTS.unpack(data) if data else []


def of_model(store: Store, model: str) -> dict[str, Part]:
    """Each asset's latest."""
    with store.client() as redis:
        found = readable(PARTS, redis.hscan_iter(key("parts", model), count=1_000))
    return {asset: parts[-1] for asset, parts in sorted(found.items()) if parts}
