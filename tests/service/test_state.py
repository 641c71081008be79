"""The state folder: what each kind of damage and change leads to."""

import shutil
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtvol
from rtvol import RtvolError
from rtvol.config.job import job_of
from rtvol.risk.pipeline import Pipeline
from rtvol.service import frames, journal, store
from rtvol.service.journal import Batch
from rtvol.service.outlets import Outlets
from rtvol.service.store import Store
from rtvol.service.worker import Worker
from rtvol.sinks.outbox import Outbox
from tests.support.made import finals, pair_ticks

TICKS = pair_ticks(1500, 1200, jumps=2)
TICKS.rows["id"] = np.arange(len(TICKS))
BATCHES = [TICKS[start : start + 100] for start in range(0, len(TICKS), 100)]
OPTIONS = {"pairs": [("A", "H")], "windows": ["5m"], "every": "20s", "estimators": ["auto", "msrv", "siml", "hy"]}


class Kept:
    connected = True

    def __init__(self):
        self.outbox = Outbox("kept")


def session(folder, batches=(), checkpoints=(), options=OPTIONS, deliver=True):
    """Start on the folder, take some batches, and end as a crash would. Returns the updates and the counts."""
    sink = Kept()
    with closing(Store(folder)) as state, closing(Worker(Pipeline(job_of(options)), Outlets([sink]), state)) as worker:
        worker.start(None)
        worker._saving.result()
        rows = []
        for place, ticks in enumerate(batches):
            state.journal.append(batch := Batch(worker.batch + 1, 1, ticks, [("client", place, 7)]))
            worker.step(batch)
            rows += (taken := sink.outbox.take(10**6) if deliver else [])
            sink.outbox.delivered(len(taken))
            if place in checkpoints:
                worker.checkpoint(wait=True)
        worker.refresh()
    return finals(rows + sink.outbox.take(10**6 * deliver)), worker.counts


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return session(tmp_path_factory.mktemp("state"), BATCHES)


@pytest.fixture
def half(tmp_path):
    """A folder with two checkpoints and a journal past both, and what was published from it."""
    return tmp_path, session(tmp_path, BATCHES[:15], checkpoints=[4, 9])[0]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


def newest(folder, kind):
    return max(folder.glob(f"{kind}-*.rtv"))


@pytest.mark.parametrize("cut", [1, 7, 22])
def test_a_restart_changes_not_one_digit(tmp_path, unbroken, cut):
    first, _ = session(tmp_path, BATCHES[:cut], checkpoints=[cut // 2])
    second, counts = session(tmp_path, BATCHES[cut:])
    assert (first | second, counts) == unbroken


def test_updates_that_were_never_delivered_outlive_a_checkpoint(tmp_path, unbroken):
    assert session(tmp_path, BATCHES[:15], checkpoints=[5, 14], deliver=False)[0] == set()
    assert session(tmp_path, BATCHES[15:]) == unbroken


def test_a_torn_last_record_is_passed_over_and_comes_again(half, unbroken, caplog):
    folder, first = half
    path = newest(folder, "journal")
    path.write_bytes(path.read_bytes()[:-100])
    second, _ = session(folder, BATCHES[14:20])
    third, counts = session(folder, BATCHES[20:])
    assert (first | second | third, counts) == unbroken and "torn record" in caplog.text


def test_a_damaged_checkpoint_is_set_aside_and_the_older_serves(half, unbroken):
    folder, first = half
    flip(newest(folder, "checkpoint"), -50)
    second, counts = session(folder, BATCHES[15:])
    assert (first | second, counts) == unbroken and len(list(folder.glob("*.damaged-*"))) == 1


def later_format(folder):
    newest(folder, "checkpoint").write_bytes(b"".join(frames.encode({}, frames.VERSION + 1)))


@pytest.mark.parametrize(
    "harm, options, words",
    [
        (lambda folder: flip(newest(folder, "journal"), -9000), {}, "journal.*is damaged.*Nothing was changed"),
        (lambda folder: [flip(path, 40) for path in folder.glob("checkpoint*")], {}, "no sound checkpoint"),
        (later_format, {}, "format 3.*upgrade rtvol"),
        (lambda folder: None, {"sample": "1s"}, "sample = refresh, and now it is 1s"),
        (lambda folder: None, {"clean": False}, "clean = True"),
    ],
)
def test_refused_with_nothing_changed(half, harm, options, words):
    harm(half[0])
    before = contents(half[0])
    with pytest.raises(RtvolError, match=words):
        session(half[0], options=OPTIONS | options)
    assert contents(half[0]) == before


def test_a_missing_segment_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SEGMENT_BYTES", 1)
    session(tmp_path, BATCHES[:5])
    sorted(tmp_path.glob("journal*"))[2].unlink()
    with pytest.raises(RtvolError, match="batches 3 to 3"):
        session(tmp_path)


def test_a_second_process_is_refused(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(RtvolError, match="in use by another"):
        Store(tmp_path)


def test_adding_and_removing_pairs_keeps_the_others_warm(tmp_path, unbroken):
    first, _ = session(tmp_path, BATCHES[:15], checkpoints=[14], options=OPTIONS | {"symbols": ["gone"]})
    changed = OPTIONS | {"pairs": [("new", "H"), ("H", "A"), ("A", "H")], "windows": ["1m", "5m"]}
    second, _ = session(tmp_path, BATCHES[15:], options=changed)
    ours = {("asset", "A"), ("window", "5m")}
    assert {row for row in first | second if ours <= set(row)} == unbroken[0]
    assert any({("asset", "H"), ("status", "ok")} <= set(row) for row in second)


def test_disk_use_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SEGMENT_BYTES", 5000)
    session(tmp_path, BATCHES, checkpoints=range(0, len(BATCHES), 2))
    assert len(list(tmp_path.glob("checkpoint*"))) == 2 and len(list(tmp_path.glob("journal*"))) <= 3


def test_a_checkpoint_that_cannot_be_written_removes_nothing(half, unbroken, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(store, "sync_folder", full)
        patch.setattr(Path, "replace", full)
        second, _ = session(half[0], BATCHES[15:20], checkpoints=[2])
    third, counts = session(half[0], BATCHES[20:])
    assert (half[1] | second | third, counts) == unbroken and "No space left" in caplog.text


STORED = Path(__file__).with_name("format-1")


def test_what_format_1_stored_still_opens_whole(tmp_path):
    """The folder was written by the first release: a state, and a recording of the same ticks."""
    shutil.copytree(STORED / "state", tmp_path, dirs_exist_ok=True)
    engine = rtvol.Engine(**OPTIONS)
    with (STORED / "recording.jsonl").open() as file:
        lines = file.readlines()[1:]
    expected = [update for line in lines for update in engine.push(line)]
    assert finals(rtvol.replay(STORED / "recording.jsonl", **OPTIONS)) == finals(expected + engine.flush())
    rows, counts = session(tmp_path)
    assert counts.read == len(lines)
    found = {(row["time"], row["estimator"]): row["cov"] for row in map(dict, rows)}
    assert len(found) > 8 and found == pytest.approx(
        {key: u.cov for u in expected if (key := (u.time, u.estimator)) in found}
    )


@given(st.sampled_from(["checkpoint", "journal"]), st.floats(0, 1), st.integers(0, 300), st.binary(max_size=12))
def test_fuzz_any_damage_is_survived_or_refused(tmp_path, kind, share, cut, piece):
    shutil.rmtree(tmp_path)
    shutil.copytree(STORED / "state", tmp_path)
    data = newest(tmp_path, kind).read_bytes()
    place = int(share * len(data))
    newest(tmp_path, kind).write_bytes(data[:place] + piece + data[place + cut :])
    try:
        rows, _ = session(tmp_path)
    except RtvolError as error:
        assert "Nothing was changed" in str(error)
    else:
        assert all(row["status"] in ("ok", "warming_up") for row in map(dict, rows))


@given(
    st.integers(0, 150),
    st.integers(0, 6),
    st.binary(max_size=6) | st.sampled_from([b'"|O"', b"-1", b"9" * 22, b"[]", b"{}"]),
)
def test_fuzz_a_frame_with_sound_checksums_and_unsound_contents(place, cut, piece):
    head, *arrays = frames.encode({"rows": TICKS.rows[:2], "y": np.ones((2, 2))})
    document, body = head[32 : 32 + place] + piece + head[32 + place + cut :], b"".join(arrays)
    header = frames._HEADER.pack(frames.MAGIC, 1, len(document), len(body), zlib.crc32(document + body))
    try:
        _, end = frames.decode(header + zlib.crc32(header).to_bytes(4, "little") + document + body)
    except frames.Damaged as error:
        assert "make no sense" in str(error)
    else:
        assert end == 32 + len(document) + len(body)
