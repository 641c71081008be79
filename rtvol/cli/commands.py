"""The commands, and which flags each takes."""

from typing import NamedTuple

from rtvol.config import flags
from rtvol.config.flags import Flag


class Command(NamedTuple):
    target: str  # module:function in rtvol
    help: str
    example: str
    takes_files: bool
    groups: dict[str, list[Flag]]

    @property
    def tables(self) -> list[str]:
        """Which of the config's tables it reads."""
        names = {flag.name for group in self.groups.values() for flag in group}
        return [table for table, flags_ in flags.TABLES.items() if names & flags_]


_ESTIMATING = {"what to estimate": flags.SERIES + flags.SCHEDULE, "the market": flags.MARKET}
_WITH_MATRIX = _ESTIMATING | {"what to estimate": flags.SERIES + flags.MATRIX + flags.SCHEDULE}
_READING = {"reading files": flags.FILES}
_CONNECTING = {"feeds": flags.FEEDS, "access": flags.ACCESS}

COMMANDS = {
    "demo": Command(
        "cli.demo:demo",
        "stream a simulated pair through an embedded broker, beside the known truth",
        "rtvol demo --seconds 300 --http 8080",
        False,
        {"demo": flags.DEMO + flags.WEB},
    ),
    "replay": Command(
        "cli.replay:replay",
        "publish the updates of recorded ticks, as the live service would",
        "rtvol replay ticks.csv --pair SPOT FUT --window next:1h --every 1m --out updates.jsonl",
        True,
        {**_WITH_MATRIX, **_READING, "output": flags.OUTPUT + flags.RISK + flags.WEB + flags.SPEED},
    ),
    "run": Command(
        "cli.live:run",
        "estimate from live feeds, and publish updates",
        "rtvol run --mqtt mqtt://127.0.0.1:1883 --pair SPOT FUT --every 1s --state state",
        False,
        {
            **_WITH_MATRIX,
            **_CONNECTING,
            "service": flags.RUN,
            "output": flags.OUTPUT + flags.RISK + flags.WEB,
            **_READING,
        },
    ),
    "publish": Command(
        "cli.live:publish",
        "send recorded ticks to a broker",
        "rtvol publish ticks.csv --mqtt mqtt://127.0.0.1:1883 --speed 60",
        True,
        {"sending": flags.BROKER + flags.PUBLISH, "reading files": flags.STAMPS + flags.FILES, "access": flags.ACCESS},
    ),
    "estimate": Command(
        "cli.study:estimate",
        "estimate on whole files as one window; three or more --symbol give the covariance matrix",
        "rtvol estimate ticks.csv --pair SPOT FUT --estimator auto --estimator siml:m=40",
        True,
        {"what to estimate": flags.SERIES, "the market": flags.MARKET, **_READING, "output": flags.OUTPUT},
    ),
    "convert": Command(
        "cli.ticks:convert",
        "write any known layout as ts,symbol,price, and say how it was read",
        "rtvol convert BTC=trades.csv.gz --out ticks.csv",
        True,
        {"reading files": flags.STAMPS + flags.FILES, "output": flags.OUTPUT},
    ),
    "record": Command(
        "cli.live:record",
        "write live feeds to rotating files that replay to the same updates",
        "rtvol record --mqtt mqtt://127.0.0.1:1883 --out recording",
        False,
        {**_CONNECTING, "recording": flags.FOLDER + flags.ROTATE + flags.STAMPS},
    ),
    "simulate": Command(
        "cli.ticks:simulate",
        "write the ticks of a pair whose true volatility and hedge ratio are known",
        "rtvol simulate --pair SPOT FUT --random-times --lag 2s --out ticks.csv",
        False,
        {"the model": flags.PAIRS + flags.SIMULATE, "output": flags.OUTPUT},
    ),
    "backtest": Command(
        "cli.study:backtest",
        "score estimators and forecasts on the window that follows, and a portfolio's VaR",
        "rtvol backtest ticks.csv --pair SPOT FUT --window 1h",
        True,
        {
            "what to test": flags.SERIES + flags.WINDOWS + flags.BACKTEST,
            "the market": flags.MARKET,
            **_READING,
            "output": flags.OUTPUT,
        },
    ),
    "report": Command(
        "cli.study:report",
        "write one self-contained page on a pair",
        "rtvol report ticks.csv --pair SPOT FUT --out report.html",
        True,
        {**_ESTIMATING, **_READING, "output": flags.PAGE},
    ),
    "cluster run": Command(
        "cluster.on_ray:run",
        "run the live service in shards on a Ray cluster",
        "rtvol cluster run --address head:6379 --config pairs.toml --mqtt mqtt://broker --state /shared/state",
        False,
        {"cluster": flags.CLUSTER + flags.SERVICE, **_WITH_MATRIX, "feed": flags.BROKER, "access": flags.ACCESS},
    ),
    "cluster replay": Command(
        "cluster.on_ray:replay",
        "replay by day and shard on a Ray cluster, to partitioned Parquet",
        "rtvol cluster replay 'ticks/*.parquet' --address head:6379 --config pairs.toml --out /shared/updates",
        True,
        {"cluster": flags.CLUSTER + flags.FOLDER, **_ESTIMATING, **_READING},
    ),
}
