"""The histories of the assets whose model is maturing, where any worker's fitter can read them."""

from typing import Any

from detector.support.envelope import Format, unchanged
from worker.assets.asset import Asset
from worker.rows.stretch import Stretch
from worker.store.connection import Store, key
from worker.store.fields import read, update
from worker.training.history import HistoryProgress

PROGRESS = Format("history progress", b"PWHP", HistoryProgress, upgrades=(unchanged,))
PIECE = Format("history piece", b"PWHR", Stretch, packed=True)


def write(pipe: Any, asset: Asset) -> int:
    """Queue what has changed in an asset's history. Returns the bytes."""
    for model in asset.unsaved.dropped_histories:
        drop(pipe, model, asset.name)
    if not asset.history:
        return 0
    packed = {
        name: PIECE.pack(piece) if piece else None for name, piece in asset.unsaved.pieces.items()
    }
    update(pipe, key("history", asset.history.model, asset.name), packed)
    pipe.hset(
        key("history", asset.history.model), asset.name, PROGRESS.pack(asset.history.progress)
    )
    return sum(len(data) for data in packed.values() if data)


def drop(pipe: Any, model: str, asset: str) -> None:
    pipe.unlink(key("history", model, asset)).hdel(key("history", model), asset)


def progress(store: Store, model: str) -> dict[str, HistoryProgress]:
    return read(store, PROGRESS, key("history", model))


def pieces(store: Store, model: str, asset: str) -> dict[str, Stretch]:
    return read(store, PIECE, key("history", model, asset))
