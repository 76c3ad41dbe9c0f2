"""The histories of the assets whose model is maturing, where any worker's fitter can read them."""

from typing import Any

from detector.support.envelope import Format
from worker.assets.asset import Asset
from worker.rows.stretch import Stretch
from worker.store.connection import Store, key
from worker.store.fields import readable, update
from worker.training.history import Progress

PROGRESS = Format("history progress", b"PWHP", Progress)
PIECE = Format("history piece", b"PWHR", Stretch, packed=True)


def write(pipe: Any, asset: Asset) -> int:
    """Queue what has changed in an asset's history. Returns the bytes."""
    index, pieces = key("history", asset.model), key("history", asset.model, asset.name)
    if asset.history_dropped:
        pipe.unlink(pieces)
        pipe.hdel(index, asset.name)
    if not (asset.pieces and asset.learned.history):
        return 0
    packed = {name: PIECE.pack(piece) if piece else None for name, piece in asset.pieces.items()}
    update(pipe, pieces, packed)
    pipe.hset(index, asset.name, PROGRESS.pack(asset.learned.history.progress))
    return sum(len(data) for data in packed.values() if data)


def progress(store: Store, model: str) -> dict[str, Progress]:
    with store.client() as redis:
        return readable(PROGRESS, redis.hscan_iter(key("history", model), count=1_000))


def pieces(store: Store, model: str, asset: str) -> dict[str, Stretch]:
    with store.client() as redis:
        return readable(PIECE, redis.hscan_iter(key("history", model, asset), count=20))
