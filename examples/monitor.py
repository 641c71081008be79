"""A risk monitor that subscribes to hedge ratios, and uses only those that are sound and fresh.

Run: python examples/monitor.py mqtt://127.0.0.1:1883
"""

import asyncio
import json
import sys
from datetime import UTC, datetime
from urllib.parse import urlsplit

import aiomqtt


async def watch(url: str) -> None:
    broker = urlsplit(url)
    async with aiomqtt.Client(broker.hostname or "127.0.0.1", broker.port or 1883) as client:
        await client.subscribe("rtvol/+/+/+/auto", qos=1)
        async for message in client.messages:
            update = json.loads(message.payload)
            name = f"{update['time']} {update['asset']} on {update['hedge']}"
            if datetime.fromisoformat(update["valid_until"]) < datetime.now(UTC):
                print(f"{name}: out of date; is rtvol running?", flush=True)
            elif update["status"] != "ok":
                print(f"{name}: {update['status']}: {update['reason']}", flush=True)
            elif update["hedge"]:
                doubt = f" (caution: {update['caution']})" if update["caution"] else ""
                print(f"{name}: sell {update['hedge_units']:.3f} for each unit held{doubt}", flush=True)


if __name__ == "__main__":
    asyncio.run(watch(sys.argv[1]))
