"""What a program can depend on, read from the product as a user would see it."""

import inspect
import re
import subprocess
from pathlib import Path

import rtvol
from tests.support.live import RTVOL

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "replay" / "ticks.csv.gz"


def flags(command):
    text = subprocess.run([*RTVOL, *command.split(), "--help"], capture_output=True, text=True, check=True).stdout
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text, re.MULTILINE)))


def arguments(thing):
    """Each argument as `name kind default`."""
    found = inspect.signature(thing).parameters.values()
    return [f"{p.name} {p.kind.name} {'-' if p.default is p.empty else repr(p.default)}" for p in found]


def python_names():
    names = {}
    for module in (rtvol, rtvol.estimators):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            members = vars(thing).items() if inspect.isclass(thing) else ()
            names[path] = arguments(thing) if inspect.isfunction(thing) or name in ("Engine", "Update") else []
            for member, value in members:
                if not member.startswith("_"):
                    names[f"{path}.{member}"] = arguments(value) if inspect.isfunction(value) else []
    return names


def updates(estimator, **options):
    found = rtvol.replay(SAMPLE, [("SPOT", "FUT")], symbols=["FUT"], every="40m", estimators=[estimator], **options)
    return [update.to_dict() for update in found]


def served(broker, connect, start, port):
    """A service with a portfolio and alerts, once it has taken the sample. Gives a client that saw it all."""
    monitor = connect(broker)
    start("run", "--mqtt", broker.url, "--config", Path(__file__).with_name("config-1.toml"), "--http", port).wait_for(
        "connected"
    )
    assert start("publish", SAMPLE, "--mqtt", broker.url).ended() == 0
    return monitor
