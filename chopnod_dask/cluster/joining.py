"""Joining a scheduler that someone else started."""

from __future__ import annotations

import ssl
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, Security
from distributed.comm.addressing import get_address_host_port
from distributed.versions import VersionMismatchWarning

from ..core.errors import InputError, usage_error
from ..core.paths import check_exist
from ..options.resources import Placement
from .tls import Credentials

_SECONDS_TO_ANSWER = 10.0
"""The default seconds that a scheduler has to answer."""


@contextmanager
def joined(placement: Placement) -> Iterator[Client]:
    """Yield a client of the scheduler that the placement names."""
    security = _credentials(placement)
    address = _address(
        placement.scheduler or "", secure=bool(security.get_tls_config_for_role("client")["cert"])
    )
    seconds = placement.worker_timeout or _SECONDS_TO_ANSWER
    try:
        with warnings.catch_warnings():
            # A table of every package; the versions that matter are compared when workers are checked.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            client = Client(address, security=security, timeout=seconds, set_as_default=False)
    except (OSError, RuntimeError) as error:
        if isinstance(error.__cause__, ssl.SSLCertVerificationError):
            cause = "its certificate is not from the authority in --tls-ca-file"
        elif address.startswith("tls://"):
            cause = "it is not running there, does not use TLS or does not accept our certificate"
        else:
            cause = "it is not running there, or it needs --tls-ca-file and --tls-cert"
        raise InputError(
            f"cannot reach the scheduler: {cause}", code="scheduler-unreachable", file=address
        ) from error
    with client:
        yield client


def _credentials(placement: Placement) -> Security:
    """Return the TLS credentials that the flags give, or else those of Dask's own configuration."""
    if placement.tls_cert is None:
        return Credentials()
    check_exist(placement.files)
    security = Credentials(
        tls_ca_file=str(placement.tls_ca_file),
        tls_client_cert=str(placement.tls_cert),
        tls_client_key=placement.tls_key and str(placement.tls_key),
        require_encryption=True,
    )
    try:
        security.get_connection_args("client")
    except OSError as error:
        names = ", ".join(map(str, placement.files))
        raise InputError(
            f"{names}: not an authority, a certificate and its key in PEM: {error}", code="bad-certificate"
        ) from error
    return security


def _address(given: str, *, secure: bool) -> str:
    """Return the scheduler's address with its protocol, which must agree with the credentials."""
    address = given if "://" in given else ("tls://" if secure else "tcp://") + given
    try:
        _, port = get_address_host_port(address)
    except (ValueError, NotImplementedError):
        port = 0
    if not 0 < port < 2**16:
        raise usage_error(f"--scheduler must be like tcp://HOST:PORT or tls://HOST:PORT, not {given!r}")
    if address.startswith("tls://") and not secure:
        raise usage_error(f"{address}: a scheduler with TLS needs --tls-ca-file and --tls-cert")
    if address.startswith("tcp://") and secure and "://" in given:
        raise usage_error(f"{address}: TLS settings are given, so the address must begin with tls://")
    return address
