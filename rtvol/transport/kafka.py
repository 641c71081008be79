"""Reaching a Kafka cluster: its address and credentials, and what all its clients share."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from rtvol.base.errors import RtvolError, require, unknown
from rtvol.config.feeds import Access
from rtvol.transport.network import Lost, Refused, public_name, secret, split_url, tls_context

TICKS, UPDATES, EVENTS = "ticks", "rtvol.updates", "rtvol.events"
_MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
_PASSWORD = "RTVOL_KAFKA_PASSWORD"
_TIMEOUT_MS = 10_000


def is_kafka(url: str) -> bool:
    return url.startswith("kafka")


@dataclass(frozen=True)
class Cluster:
    name: str
    options: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, url: str, access: Access) -> "Cluster":
        library()
        parts = split_url(url, ("kafka", "kafkas"), "a Kafka broker's URL")
        if parts.password is not None:
            raise RtvolError(
                "a password in the broker's URL shows in the process list; "
                f"put it in {_PASSWORD}, or in a file named by --password-file"
            )
        secure, host = parts.scheme == "kafkas", parts.hostname or ""
        if not secure and (access.tls_ca or access.tls_cert):
            raise RtvolError(f"TLS files are given, but {public_name(parts)} is not encrypted; write kafkas://")
        options: dict[str, Any] = {"client_id": "rtvol", "request_timeout_ms": _TIMEOUT_MS}
        options["bootstrap_servers"] = f"{f'[{host}]' if ':' in host else host}:{parts.port or 9092}"
        options["security_protocol"] = "SASL_" * bool(parts.username) + ("SSL" if secure else "PLAINTEXT")
        options |= {"ssl_context": tls_context(access)} if secure else {}
        if (mechanism := (access.sasl or "PLAIN").upper()) not in _MECHANISMS:
            raise unknown("--sasl mechanism", access.sasl, _MECHANISMS)
        if parts.username:
            variable = _PASSWORD if access.password_env == Access.password_env else access.password_env
            if (password := secret(access.password_file, variable)) is None:
                raise RtvolError(
                    f"{public_name(parts)} has a user and no password: set {variable}, or give --password-file"
                )
            options |= {
                "sasl_mechanism": mechanism,
                "sasl_plain_username": unquote(parts.username),
                "sasl_plain_password": password,
            }
        elif access.sasl:
            raise RtvolError("--sasl needs a user, as in kafka://USER@host:9092")
        return cls(public_name(parts), options)


class _LastComplaint(logging.Handler):
    """aiokafka logs why a connection failed, and raises only that it did."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()[:300]


_complaints = _LastComplaint(logging.ERROR)


def library() -> Any:
    logger = logging.getLogger("aiokafka")
    if _complaints not in logger.handlers:
        logger.addHandler(_complaints)
    return require("aiokafka", "kafka", "Kafka")


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """Raises Lost for whatever ends its use, and Refused where the credentials or a certificate are at fault."""
    _complaints.text = ""
    try:
        await client.start()
        yield client
    except (library().errors.KafkaError, OSError, TimeoutError) as error:
        text = f"{str(error) or type(error).__name__}" + (f" ({_complaints.text})" if _complaints.text else "")
        denied = any(word in text.lower() for word in ("authenticat", "authoriz", "certificate", "sasl"))
        raise (Refused if denied else Lost)(text) from None
    finally:
        await asyncio.shield(_close(client))  # aiokafka would swallow a cancellation that came while it closes


async def _close(client: Any) -> None:
    with suppress(Exception):  # it is being given up, however that goes
        try:
            await (client.stop if hasattr(client, "stop") else client.close)()
        except asyncio.CancelledError:  # a consumer whose fetch has just failed raises this, with its connections open
            await client._client.close()


async def create_topics(cluster: Cluster, topics: Iterable[str]) -> None:
    """Those that are missing, with the broker's own defaults. If it refuses, sending will say so."""
    from aiokafka.admin import AIOKafkaAdminClient, NewTopic

    with suppress(Lost):
        async with started(AIOKafkaAdminClient(**cluster.options)) as admin:
            known = set(await admin.list_topics())
            brokers = len((await admin.describe_cluster())["brokers"])
            for topic in set(topics) - known:
                await admin.create_topics([NewTopic(topic, 1, min(brokers, 3))])
