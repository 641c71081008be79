import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import engine, live, process
from validation.runner import parts_asked

print("| work | measured | ratio | target | |\n| --- | --- | --- | --- | --- |")
parts_asked(
    {
        "updates": engine.updates,
        "ticks": engine.throughput,
        "scaling": process.scaling,
        "replay": process.against_pandas,
        "help": process.help_text,
        "ingest": live.ingest,
        "pairs": live.many_pairs,
        "restart": live.restart,
    }
)
