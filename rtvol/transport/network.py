"""What all connections share: TLS, secrets, retrying and ending."""

import asyncio
import os
import random
import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

from rtvol.base.errors import RtvolError, log
from rtvol.config.feeds import Access

_GOODBYE_S = 3.0  # a cancelled task has this long to close its connection politely


class Lost(Exception):
    """The connection failed or ended; another attempt may work."""


class Refused(Lost):
    """The peer or its certificate said no. On a first attempt, that is a setting to mend."""


def tls_context(access: Access) -> ssl.SSLContext:
    for path in filter(None, (access.tls_ca, access.tls_cert, access.tls_key)):
        if not os.path.isfile(path):
            raise RtvolError(f"{path}: no such file")
    try:
        context = ssl.create_default_context(cafile=access.tls_ca)
        if access.tls_cert:
            context.load_cert_chain(access.tls_cert, access.tls_key, os.environ.get("RTVOL_TLS_KEY_PASSWORD", ""))
    except OSError as error:
        raise RtvolError(f"cannot load the files of --tls-ca, --tls-cert or --tls-key: {error}") from None
    if access.tls_insecure:
        log.warning("--tls-insecure: servers' certificates are not checked")
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def secret(path: str | None, variable: str) -> str | None:
    if path is None:
        return os.environ.get(variable) or None
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        raise RtvolError(f"cannot read the secret in {path}: {getattr(error, 'strerror', 'not UTF-8')}") from None


def split_url(url: str, schemes: tuple[str, ...], what: str) -> SplitResult:
    """Errors do not repeat the URL, which may hold a secret."""
    try:
        parts = urlsplit(url)
        if parts.scheme in schemes and parts.hostname and parts.port != 0 and parts.hostname.encode("idna"):
            return parts
    except ValueError:
        pass
    raise RtvolError(f"{what} should look like {' or '.join(f'{scheme}://host:port' for scheme in schemes)}")


def public_name(parts: SplitResult) -> str:
    """A URL without its user, path and query: safe in logs, metrics and state."""
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


class Retry:
    """Waits between attempts, with jitter, and says once that a peer is down and once that it is back."""

    FIRST, LONGEST, STEADY = 0.2, 15.0, 5.0

    def __init__(
        self, name: str, patience: float | None = None, quiet: bool = False, first_patience: float | None = None
    ) -> None:
        """It gives up after `patience` seconds down; or after `first_patience`, if the peer was never up."""
        self._name, self._patience, self._quiet, self._first_patience = name, patience, quiet, first_patience
        self._delay, self._cause = self.FIRST, ""
        self._down_since: float | None = None
        self._up_since: float | None = None
        self.was_ever_up = False

    def up(self) -> None:
        if not self._quiet and (self._down_since or not self.was_ever_up):
            log.info("connected to %s", self._name)
        self._down_since, self._up_since, self.was_ever_up, self._cause = None, time.monotonic(), True, ""

    def time_left(self, since: float) -> float | None:
        """Of its patience, for an attempt that began then."""
        return (
            None if self._patience is None else (self._down_since or since) + max(self._patience, 1) - time.monotonic()
        )

    def down_since(self, instant: float) -> None:
        self._down_since = self._down_since or instant

    async def wait(self, cause: object) -> None:
        now = time.monotonic()
        if self._up_since and now - self._up_since > self.STEADY:  # a peer that hangs up at once is not back
            self._delay = self.FIRST
        first, self._down_since, self._up_since = not self._cause, self._down_since or now, None
        verb = "lost" if self.was_ever_up else "cannot reach"
        hopeful = self.was_ever_up or self._first_patience is None
        patience = self._patience if hopeful else self._first_patience
        if patience is not None and now - self._down_since >= patience:
            raise RtvolError(f"{verb} {self._name}: {cause}")
        news, self._cause = first or (isinstance(cause, Refused) and str(cause) != self._cause), str(cause) or "down"
        if news and hopeful and not self._quiet:
            log.warning("%s %s: %s; retrying", verb, self._name, cause)
        # Most outages are a restart, so stay eager for the first half minute.
        await asyncio.sleep(
            random.uniform(0.5, 1.0) * min(self._delay, 2.0 if now - self._down_since < 30 else self.LONGEST)
        )
        self._delay = min(2 * self._delay, self.LONGEST)


async def first_to_end(*tasks: "asyncio.Future[Any]") -> None:
    """Wait for one task to end, and raise what it raised."""
    for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
        task.result()


async def cancel(*tasks: "asyncio.Future[Any]") -> None:
    """Again and again until they end, as a library may swallow a cancellation or wait for a peer that has gone."""
    while going := [task for task in tasks if not task.done()]:
        for task in going:
            task.cancel()
        await asyncio.wait(going, timeout=_GOODBYE_S)
    await asyncio.gather(*tasks, return_exceptions=True)
