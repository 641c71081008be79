"""Every flag, once. Each is also a key of the config file."""

from typing import NamedTuple


class Flag(NamedTuple):
    """`kind` is text, number, whole, switch, texts (it repeats), pairs, files, or table (NAME=VALUE, repeated)."""

    name: str
    kind: str
    metavar: str
    help: str
    plural: str | None = None

    @property
    def key(self) -> str:
        return (self.plural or self.name).replace("-", "_")


PAIRS = [
    Flag("pair", "pairs", "ASSET HEDGE", "a pair to estimate; one leg may be a pattern, as 'ES*'; repeats", "pairs")
]
SERIES = [
    *PAIRS,
    Flag("symbol", "texts", "NAME", "an instrument or a pattern, for volatility alone; repeats", "symbols"),
    Flag(
        "estimator",
        "texts",
        "NAME[:KEY=VALUE,...]",
        "auto (default), siml, msrv, tsrv, rv, kernel, preaverage, hy, zhou, mle, quadratic, sparse, ...; repeats",
        "estimators",
    ),
    Flag("confidence", "number", "LEVEL", "of the intervals (default 0.95)"),
    Flag("multiplier", "table", "SYMBOL=SIZE", "a contract's multiplier, for hedge_units; repeats", "multipliers"),
]
WINDOWS = [
    Flag(
        "window",
        "texts",
        "SPAN",
        "trailing: 1h (default), 30m, session; or a forecast: next:1h, next:1d, next:close, now; repeats",
        "windows",
    )
]
SCHEDULE = [
    *WINDOWS,
    Flag("every", "text", "SPAN", "the time between updates (default 1m)"),
    Flag("lateness", "text", "SPAN", "how far out of its own symbol's order a tick may come (default 1s)"),
    Flag("stale-after", "text", "SPAN", "a leg with no tick for this long is stale (default 1m)"),
]
STAMPS = [
    Flag("tz", "text", "ZONE", "the IANA zone of --hours, and of stamps that carry none"),
    Flag("time-unit", "text", "UNIT", "of numeric stamps: s, ms, us, ns or excel (default: told by size)"),
    Flag("returns", "text", "log|diff", "diff takes price differences, for spreads, rates and prices below zero"),
]
MARKET = [
    *STAMPS,
    Flag("hours", "text", "HH:MM-HH:MM", "trading hours in --tz; join ranges with commas for a lunch break"),
    Flag("days", "text", "DAYS", "the days on which --hours close (default mon-fri)"),
    Flag("calendar", "text", "MIC", "an exchange's hours and holidays, such as XNYS"),
    Flag("skip-open", "text", "SPAN", "leave out this much after each open"),
    Flag("roll", "table", "SYMBOL=TIME", "a contract roll, which no return spans; repeats", "rolls"),
    Flag("skew", "table", "SYMBOL=SPAN", "how fast a symbol's clock is, as 5s or -250ms; repeats", "skews"),
    Flag("sample", "text", "SPAN", "sample on a clock grid, such as 10s (default: refresh times)"),
    Flag("no-clean", "switch", "", "turn the spike filter off"),
]
FILES = [
    Flag(
        "columns", "text", "ROLE=NAME,...", "which column is ts, date, symbol, price, bid, ask or id; by name or number"
    ),
    Flag("date", "text", "YYYY-MM-DD", "the date of a file whose stamps have none"),
    Flag("date-order", "text", "dmy|mdy", "how to read a date such as 03/04/2026"),
    Flag("decimal", "text", "MARK", "the decimal mark, where the file leaves it in doubt"),
    Flag("bar-stamp", "text", "start|end", "which end of its bar a row's stamp is"),
    Flag("price-format", "text", "KIND", "32nds or decimal, for prices such as 110'160"),
    Flag("encoding", "text", "NAME", "of a file whose symbols are in a legacy code page, such as gbk"),
]
OUTPUT = [
    Flag("out", "texts", "FILE", "a .jsonl, .csv or .parquet file, or - for stdout (the default); repeats"),
    Flag("format", "text", "KIND", "of stdout: table, jsonl or csv (default: a table on a terminal, else jsonl)"),
]
ACCESS = [
    Flag("password-file", "text", "FILE", "the broker's password (default: the variable RTVOL_MQTT_PASSWORD)"),
    Flag("sasl", "text", "MECHANISM", "for a Kafka user: PLAIN (default), SCRAM-SHA-256 or SCRAM-SHA-512"),
    Flag("tls-ca", "text", "FILE", "certificates to trust instead of the system's"),
    Flag("tls-cert", "text", "FILE", "our client certificate"),
    Flag("tls-key", "text", "FILE", "its key"),
    Flag("tls-insecure", "switch", "", "do not check servers' certificates"),
    Flag("connect-timeout", "text", "SPAN", "give up on a peer that is down this long (default: never; publish 5s)"),
]
BROKER = [
    Flag("mqtt", "text", "URL", "the broker, as mqtt://[user@]host:port or mqtts://"),
    Flag("kafka", "text", "URL", "a Kafka broker, as kafka://[user@]host:port or kafkas://"),
]
FEEDS = [
    *BROKER,
    Flag(
        "topic",
        "texts",
        "FILTER",
        "where ticks are on the broker (default ticks/#, or ticks on Kafka); repeats",
        "topics",
    ),
    Flag("feed", "texts", "[NAME=]VENUE:MARKET[@quotes]", "binance, binance-usdm, coinbase, okx or ccxt.<id>; repeats"),
    Flag("ws", "text", "URL", "any websocket that sends JSON"),
    Flag("subscribe", "texts", "TEXT", "what to send to --ws on connecting; repeats"),
    Flag(
        "fields", "text", "NAME=PATH,...", "where ts, symbol, price, bid, ask and id are in a message, as ts=data.*.t"
    ),
]
ROTATE = [Flag("rotate", "text", "SPAN", "start a new recording file this often (default 1h)")]
WEB = [
    Flag("http", "text", "[HOST:]PORT", "serve the dashboard, metrics and JSON (on 127.0.0.1 unless told)"),
    Flag("http-token-file", "text", "FILE", "needed off loopback (default: the variable RTVOL_HTTP_TOKEN)"),
]
MATRIX = [Flag("matrix", "texts", "PATTERN", "symbols to publish a covariance matrix of, such as '*'; repeats")]
RISK = [Flag("risk-out", "text", "FILE", "write alerts, portfolio risk and matrices here, as JSON Lines")]
SERVICE = [
    Flag("state", "text", "DIR", "keep a journal and checkpoints here, and resume from them"),
    Flag("name", "text", "NAME", "publish the status on rtvol/status/NAME (default main)"),
    Flag("webhook", "text", "URL", "post alerts here (default: the variable RTVOL_WEBHOOK)"),
]
RUN = [
    *SERVICE,
    Flag("warm-start", "files", "FILE", "fill the windows from recorded ticks first"),
    Flag("record", "text", "DIR", "also record the ticks here"),
    *ROTATE,
    Flag("quiet", "switch", "", "print no updates"),
]
SPEED = [Flag("speed", "text", "FACTOR|max", "seconds of the data for each real second (default max)")]
PUBLISH = [
    *SPEED,
    Flag("batch", "text", "SPAN", "a message holds this much of one symbol (default 250ms); keep it under --lateness"),
]
DEMO = [Flag("seconds", "number", "N", "how long to run (default 15)")]
SIMULATE = [
    Flag("ticks", "whole", "N", "for each leg (default 20000)"),
    Flag("start", "text", "TIME", "default 2026-03-02T14:30:00Z"),
    Flag("duration", "text", "SPAN", "default 6h30m"),
    Flag("vol", "number", "X", "the hedge's volatility over a 365-day year (default 0.2)"),
    Flag("hedge-ratio", "number", "X", "default 1"),
    Flag("corr", "number", "X", "the size of the correlation (default 0.9)"),
    Flag("volatility", "text", "SHAPE", "flat (default), rising, falling, u, stochastic or clustered"),
    Flag("noise", "number", "X", "noise variance over integrated variance (default 1e-4)"),
    Flag("noise-kind", "text", "KIND", "gaussian (default), t, bernoulli or ma1"),
    Flag("noise-corr", "number", "X", "the correlation of the legs' noise (default 0)"),
    Flag("price", "number", "X", "the first price (default 100)"),
    Flag("tick", "number", "SIZE", "round prices to this"),
    Flag("random-times", "switch", "", "let each leg trade at its own random times"),
    Flag("lag", "text", "SPAN", "how far the asset's prices run behind"),
    Flag("jumps", "number", "N", "the expected number of jumps"),
    Flag("seed", "whole", "N", "default 0"),
]
BACKTEST = [Flag("interval", "text", "SPAN", "of the returns that hedges are scored on (default 5m)")]
CLUSTER = [
    Flag("address", "text", "HOST:PORT", "the Ray cluster's head"),
    Flag("shards", "whole", "N", "how many parts to split the pairs into (default 2)"),
]
PAGE = [Flag("out", "texts", "FILE", "the HTML file to write (default report.html)")]
FOLDER = [Flag("out", "texts", "DIR", "the folder to write to")]

# Tables that only the config file can hold. A command reads one if it has any of these flags.
TABLES = {"alerts": {"risk-out", "state"}, "feeds": {"feed", "state"}}
TABLES |= dict.fromkeys(["portfolio", "portfolios"], {"risk-out", "state", "interval"})
