"""The connection to Redis, and the names of keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from worker.config import schema
from worker.errors import UserError

_TIMEOUT_S = 2.0


class StoreDown(UserError):
    """Redis is out of reach, or refuses what was asked."""


def key(*parts: str | int) -> str:
    """Names are escaped, so that none can pass for another key or a pattern."""
    return ":".join(["plantwatch", *(quote(str(part), safe="@") for part in parts)])


class Store:
    """`up` turns false at any failure, so that the scoring loop waits for one timeout at most.

    The catalog's thread turns it true again.
    """

    def __init__(self, config: schema.Redis) -> None:
        self.up = True
        try:
            self._redis = redis.Redis.from_url(
                config.url,
                password=config.password,
                socket_timeout=_TIMEOUT_S,
                socket_connect_timeout=_TIMEOUT_S,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
            )
            self._redis.connection_pool.connection_class(
                **self._redis.connection_pool.connection_kwargs
            )
        except (ValueError, TypeError, redis.RedisError) as error:
            # The text of a parsing error can quote a piece of the password.
            cause = error if isinstance(error, TypeError) else "percent-encode the password"
            raise UserError(f"configuration: redis.url is not a valid URL: {cause}") from None

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Raises StoreDown in place of the client's errors, but lets WatchError through."""
        try:
            yield self._redis
        except redis.RedisError as error:
            # redis-py reports a connection lost during WATCH as a WatchError too.
            if isinstance(error, redis.WatchError) and error.__context__ is None:
                raise
            self.up = False
            raise StoreDown(f"cannot use Redis: {error}") from None
