"""Saying so when a command has to wait for the compiler."""

import logging
from functools import cache

from numba.core import event

log = logging.getLogger(__name__)


@cache
def tell_of_compiling() -> None:
    event.register("numba:compile", _Teller())


class _Teller(event.Listener):
    _has_told = False

    def on_start(self, event: event.Event) -> None:
        if not self._has_told:
            self._has_told = True
            log.info("compiling for this processor: about half a minute, once after installing")

    def on_end(self, event: event.Event) -> None:
        pass
