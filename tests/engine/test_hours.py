import math
import time

import pytest

from rtvol import RtvolError
from rtvol.base.times import SECOND, iso
from rtvol.config.settings import settings_of
from tests.support.made import at, run

NEW_YORK = {"hours": "09:30-16:00", "tz": "America/New_York"}
EVERY_KIND = ["rv", "msrv", "tsrv", "siml", "auto", "hy", "kernel"]


def stretch(moment, **options):
    found = settings_of({"symbols": ["A"], **options}).hours.stretch(at(moment))
    return iso(found.first)[5:16], iso(found.last)[5:16]


def trading(begin, end, price, step=30):
    return [
        {"ts": ts, "symbol": name, "price": price(ts) if callable(price) else price}
        for ts in range(at(begin), at(end) + 1, step * SECOND)
        for name in "AH"
    ]


@pytest.mark.parametrize("host_zone", ["Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize("options", [NEW_YORK, {"calendar": "XNYS"}])
def test_the_open_follows_daylight_saving_and_not_the_host(options, host_zone, monkeypatch, cleanup):
    cleanup.callback(time.tzset)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", host_zone)
        time.tzset()
        assert stretch("2026-03-06T00:00Z", **options) == ("03-06T14:30", "03-06T21:00")
        assert stretch("2026-03-07T00:00Z", **options) == ("03-09T13:30", "03-09T20:00")


def test_a_calendar_knows_holidays_half_days_and_lunch():
    assert stretch("2025-11-27T00:00Z", calendar="XNYS") == ("11-28T14:30", "11-28T18:00")
    assert stretch("2026-03-02T03:00Z", calendar="xtks") == ("03-02T03:30", "03-02T06:30")


def test_hours_that_cross_midnight_open_on_sunday_and_not_on_friday():
    globex = {"hours": "17:00-16:00", "tz": "America/Chicago"}
    assert stretch("2026-02-27T22:30Z", **globex) == ("03-01T23:00", "03-02T22:00")
    assert stretch("2026-02-27T22:30Z", **globex, days="mon-sun") == ("02-27T23:00", "02-28T22:00")


@pytest.mark.parametrize("sample", [None, "1m"])
def test_the_gap_from_close_to_open_has_no_variance(sample):
    ticks = trading("2026-03-06T20:00Z", "2026-03-06T21:00Z", 100) + trading(
        "2026-03-06T21:01Z", "2026-03-06T22:00Z", 90
    )
    ticks += trading("2026-03-09T13:30Z", "2026-03-09T14:30Z", 105)
    updates, counts = run(
        ticks, pairs=[("A", "H")], windows=["4d"], every="30m", estimators=EVERY_KIND, sample=sample, **NEW_YORK
    )
    assert {(u.asset_var, u.cov, u.span_s) for u in updates[-len(EVERY_KIND) :]} == {(0, 0, 7200)}
    assert counts.dropped == {"closed": 238}
    times = [(u.time[8:16], u.status == "closed") for u in updates[:: len(EVERY_KIND)]]
    assert times == [
        (t, t == "06T21:30")
        for t in ["06T20:00", "06T20:30", "06T21:00", "06T21:30", "09T13:30", "09T14:00", "09T14:30"]
    ]


def test_a_session_spans_lunch_skips_the_open_and_is_annualised_by_the_trading_year():
    def bounce(ts):
        return 100 + (ts // (60 * SECOND) % 2) / 100

    ticks = trading("2026-03-02T00:00Z", "2026-03-03T06:00Z", bounce, step=60)
    tokyo = {"hours": "09:00-11:30,12:30-15:00", "tz": "Asia/Tokyo", "skip_open": "10m"}
    update = run(ticks, windows=["session"], every="1h", **tokyo)[0][-1]
    assert (update.time, update.n, update.span_s) == ("2026-03-03T06:00:00Z", 280, 280 * 60)
    assert update.asset_vol == pytest.approx(math.log(1.0001) * math.sqrt(300 * 252))


def test_no_return_spans_a_roll():
    ticks = trading("2026-03-12T14:00Z", "2026-03-12T16:00Z", lambda ts: 100 if ts < at("2026-03-12T15:00Z") else 103)
    ticks = [one | {"price": 50} if one["symbol"] == "H" else one for one in ticks]
    options = {"pairs": [("A", "H")], "windows": ["3h"], "every": "1h", "estimators": EVERY_KIND}
    updates, counts = run(ticks, rolls={"A": "2026-03-12 11:00"}, tz="America/New_York", **options)
    assert {u.asset_var for u in updates[-len(EVERY_KIND) :]} == {0} and not counts.dropped
    assert run(ticks, **options)[0][-len(EVERY_KIND)].asset_var == pytest.approx(math.log(1.03) ** 2)


@pytest.mark.parametrize(
    "options, words",
    [
        (NEW_YORK | {"tz": "EDT"}, "not an IANA time zone"),
        ({"tz": "EST"}, "not an IANA time zone"),
        ({"hours": "09:30-16:00"}, "add --tz"),
        (NEW_YORK | {"hours": "9-5"}, "should look like"),
        (NEW_YORK | {"hours": "09:00-12:00,11:00-15:00"}, "overlap"),
        (NEW_YORK | {"skip_open": "7h"}, "leaves nothing"),
        ({"skip_open": "10m"}, "need an open"),
        ({"calendar": "XNYZ"}, "unknown --calendar"),
    ],
)
def test_bad_hours_are_refused(options, words):
    with pytest.raises(RtvolError, match=words):
        settings_of({"symbols": ["A"], **options})
