import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import engine, live, process
from validation.runner import parts_asked

print("| work | medians | ratio (range) | target |\n| --- | --- | --- | --- |")
parts_asked(
    {
        "wide": process.thousand_pairs,
        "replay": process.against_pandas,
        "first": process.first_run,
        "books": process.books,
        "scaling": process.scaling,
        "help": process.help_text,
        "updates": engine.updates,
        "long": engine.long_windows,
        "ticks": engine.throughput,
        "pairs": live.many_pairs,
        "kafka": live.kafka,
        "ingest": live.ingest,
        "restart": live.restart,
    }
)
