import pytest

from rtvol.config.reading import read_options
from rtvol.feeds.files.reader import Reader
from tests.support.made import as_rows


@pytest.fixture
def read(tmp_path):
    """The rows and drops of a path, or of a file with this content."""

    def call(source, name="ticks.csv", symbol=None, **options):
        if isinstance(source, bytes) or (isinstance(source, str) and "\n" in source):
            (tmp_path / name).write_bytes(source if isinstance(source, bytes) else source.encode())
            source = tmp_path / name
        with Reader(f"{symbol}={source}" if symbol else source, read_options(options)) as reader:
            return [row for ticks in reader for row in as_rows(ticks)], dict(reader.dropped)

    return call
