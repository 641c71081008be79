"""The examples in the README and the docs, as written. RTVOL_PYTHON runs them with another install."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rtvol.cli.parser import parse
from rtvol.config.job import job_of
from rtvol.config.toml import read_config
from rtvol.risk.pipeline import Pipeline
from rtvol.service.assembly import open_feeds
from tests.support.live import fetch, free_port, listening, until

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "replay" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON = os.environ.get("RTVOL_PYTHON", sys.executable)
BROKER = "mqtt://127.0.0.1:1883"


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def commands(block):
    lines = [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]
    return [words for words in lines if words[:1] in (["rtvol"], ["python"])]


COMMANDS = {shlex.join(words): words for block in blocks("sh") for words in commands(block)}
OUTSIDE = [text for text in COMMANDS if re.search("--feed|--ws|cluster|--kafka", text)]
LIVE = [text for text in COMMANDS if text not in OUTSIDE and re.search(f"{BROKER}|--http", text)]


@pytest.fixture
def launch(tmp_path, cleanup):
    for folder in ("replay", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def call(words):
        log = cleanup.enter_context((tmp_path / f"log-{free_port()}").open("w"))
        program = [PYTHON, "-m", "rtvol"] if words[0] == "rtvol" else [PYTHON]
        process = subprocess.Popen([*program, *words[1:]], cwd=tmp_path, stdout=log, stderr=log)
        cleanup.callback(process.kill)
        return process, Path(log.name).read_text

    return call


@pytest.mark.parametrize("text", [text for text in COMMANDS if text not in OUTSIDE + LIVE])
def test_commands_run(launch, text):
    process, said = launch(COMMANDS[text])
    assert process.wait() == 0, said()


@pytest.mark.parametrize("code", blocks("python"), ids=range(len(blocks("python"))))
def test_python_runs(launch, code):
    process, said = launch(["python", "-c", code])
    assert process.wait() == 0 and said().strip(), said()


def test_the_live_examples_run_together(launch, broker, tmp_path):
    """Only their ports are changed."""
    running = {}
    for text in sorted(LIVE, key=lambda text: "publish" in text):
        port = free_port()
        process, said = running[text] = launch(shlex.split(text.replace(BROKER, broker.url).replace("8080", str(port))))
        if "--http" in text:
            until(lambda port=port: listening(port))
            assert fetch(port, "/")[0] == 200
        if "publish" in text:
            assert "--speed max" not in text or process.wait() == 0
        elif BROKER in text and text.startswith("rtvol"):
            until(lambda said=said, process=process: "connected" in said() or process.poll() is not None)
    monitor = next(said for text, (_, said) in running.items() if "monitor.py" in text)
    until(lambda: "SPOT on FUT: sell" in monitor() and list((tmp_path / "recording").iterdir()))
    for text, (process, said) in running.items():
        if text.split()[1] in ("run", "record"):
            process.send_signal(signal.SIGTERM)
            assert process.wait() == 0, said()


@pytest.mark.parametrize("text", OUTSIDE)
def test_commands_that_would_leave_this_machine_are_checked_but_not_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FEED_KEY", "x")
    (tmp_path / "pairs.toml").write_text('pairs = [["A", "B"]]')
    _, given = parse(COMMANDS[text][1:])
    assert (job := job_of(given)).files or open_feeds(job)
    assert "publish" in text or Pipeline(job).job.symbols


@pytest.mark.parametrize(
    "text", [*blocks("toml"), *(path.read_text() for path in sorted(ROOT.glob("replay/*.toml")))], ids=lambda _: ""
)
def test_configs_are_valid(text, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    given = read_config(tmp_path / "c.toml")
    assert Pipeline(job := job_of(given)).job.symbols
    assert "feeds" not in given or len(open_feeds(job)) == len(given["feeds"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert anchor in [
                head.lower().replace(" ", "-") for head in re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            ]
