"""TLS that survives the closing of a connection, on every Python.

With Python 3.13 or later and a recent OpenSSL, a connection that ends without close_notify, as Dask's all
do, leaves an error behind that breaks the thread's next read on another connection (CPython issue 148594).
Such an end may safely count as a proper one, since each of Dask's messages states its length.

Dask's own commands take this module as `--preload chopnod_dask.cluster.tls`.
"""

from __future__ import annotations

import ssl
from typing import Any

from distributed import Security


class Credentials(Security):
    """Dask's `Security`, whose connections may end without a close_notify."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _tolerant(super().get_listen_args(role))


def dask_setup(server: Any) -> None:
    """Adjust the TLS contexts that a scheduler, nanny or worker has made. Dask calls this as it starts."""
    for arguments in server.connection_args, *(each.server_args for each in server.listeners):
        _tolerant(arguments)


def _tolerant(arguments: dict[str, Any]) -> dict[str, Any]:
    for context in arguments.values():
        if isinstance(context, ssl.SSLContext):
            # Before OpenSSL 3 there is neither the option nor the fault.
            context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    return arguments
