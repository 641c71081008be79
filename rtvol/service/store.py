"""A state folder: its lock, its checkpoints and its journal."""

import fcntl
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rtvol.base.errors import RtvolError, log
from rtvol.service import frames
from rtvol.service.journal import Journal, newer_format, numbered, sync_folder


def write_atomically(path: Path, pieces: Iterable[bytes | memoryview], draft_name: str = "draft.tmp") -> None:
    draft = path.with_name(draft_name)
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def read_frame(path: Path) -> Any:
    try:
        return frames.decode(path.read_bytes())[0]
    except frames.Newer as error:
        raise newer_format(path, error) from None
    except frames.Damaged as error:
        raise RtvolError(f"{path} is damaged: {error}") from None


def lock(folder: Path, flag: str, wait_s: float = 0) -> int:
    """Make the folder ours until the handle is closed. The system frees it however we end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise RtvolError(f"cannot use {flag} {folder}: {error.strerror}") from None
    deadline = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return handle
        except OSError as error:
            if not isinstance(error, BlockingIOError) or time.monotonic() >= deadline:
                os.close(handle)
                why = (
                    "is in use by another rtvol process"
                    if isinstance(error, BlockingIOError)
                    else f"cannot be locked: {error.strerror}"
                )
                raise RtvolError(f"{flag} {folder} {why}") from None
            time.sleep(0.2)


class Store:
    """Keeps the two latest checkpoints, and the journal from the older on, so either can be lost."""

    def __init__(self, folder: str, wait_s: float = 0) -> None:
        self.folder = Path(folder)
        self._lock = lock(self.folder, "--state", wait_s)
        self.journal = Journal(self.folder)
        self._damaged: list[Path] = []
        self._newest = 0, 0  # the last sound checkpoint's serial number, and the last batch that it holds

    def load(self) -> dict[str, Any] | None:
        """The newest sound checkpoint; None for a new folder."""
        for serial, path in reversed(numbered(self.folder, "checkpoint")):
            try:
                saved = frames.decode(path.read_bytes())[0]
                if type(saved) is not dict or type(saved.get("batch")) is not int:
                    raise frames.Damaged("it is not a checkpoint")
            except frames.Newer as error:
                raise newer_format(path, error) from None
            except frames.Damaged as error:
                log.warning("%s is damaged: %s", path, error)
                self._damaged.append(path)
            else:
                self._newest = serial, saved["batch"]
                return saved
        if self._damaged or numbered(self.folder, "journal"):
            raise RtvolError(
                f"--state {self.folder} has no sound checkpoint. Nothing was changed; restore the folder, "
                "or use a new one, with --warm-start if you have a recording"
            )
        return None

    def save(self, state: dict[str, Any]) -> None:
        """Raises OSError, having removed nothing."""
        while self._damaged:
            path = self._damaged.pop()
            path.replace(path.with_suffix(f".damaged-{time.time_ns()}"))
        older, older_batch = self._newest
        write_atomically(self.folder / f"checkpoint-{older + 1:015d}.rtv", frames.encode(state))
        self._newest = older + 1, state["batch"]
        for serial, path in numbered(self.folder, "checkpoint"):
            if serial < older:
                path.unlink()
        self.journal.forget(older_batch)

    def load_alerts(self) -> dict[str, Any] | None:
        path = self.folder / "alerts.rtv"
        try:
            return dict(frames.decode(path.read_bytes())[0])
        except frames.Newer as error:
            raise newer_format(path, error) from None
        except frames.Damaged as error:
            log.warning("%s is damaged: %s; an alert may be sent again", path, error)
        except FileNotFoundError:
            pass
        return None

    def save_alerts(self, alerts: dict[str, Any]) -> None:
        """Apart from the checkpoints, as each change must be on disk at once. Raises OSError."""
        write_atomically(self.folder / "alerts.rtv", frames.encode(alerts), "alerts.tmp")

    def close(self) -> None:
        self.journal.close()
        os.close(self._lock)
