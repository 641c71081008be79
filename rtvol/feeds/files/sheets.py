"""A spreadsheet's cells as delimited text, so that titles, headers and dates are read as in any other table."""

from collections.abc import Iterator, Mapping

import polars as pl

from rtvol.base import limits
from rtvol.base.errors import RtvolError, listing, require
from rtvol.feeds.files import delimited
from rtvol.feeds.files.sources import Stream
from rtvol.feeds.files.table import Table

_DAY_ZERO = r"^1899-12-3[01] "  # the date of a cell that holds only a time


def _text(book: object, sheet: str) -> str:
    """Cells as text keep their dates but only nine decimals, so numbers are read again as numbers."""
    texts, numbers = (book.load_sheet(sheet, header_row=None, dtypes=kind).to_polars() for kind in ("string", "float"))  # type: ignore[attr-defined]
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        rounded = text.cast(pl.Float64, strict=False).is_not_null() & (number != number.round()).fill_null(False)
        columns.append(
            number.cast(pl.String).zip_with(rounded, text.str.replace(_DAY_ZERO, "").str.replace_all(r"\s", " "))
        )
    return pl.DataFrame(columns).write_csv(include_header=False, separator="\t") if columns else ""


def tables(stream: Stream, chosen: Mapping[str, str], symbol: str | None) -> Iterator[Table]:
    """Sheets that hold no table of ticks are passed over."""
    fastexcel, found, faults = require("fastexcel", "xlsx", f"{stream.name}: a spreadsheet"), {}, []
    try:
        book = fastexcel.read_excel(stream.data.read(limits.SHEET_BYTES))
        texts = {sheet: _text(book, sheet) for sheet in book.sheet_names}
    except fastexcel.FastExcelError as error:
        raise RtvolError(f"{stream.name} is not a readable spreadsheet: {str(error).splitlines()[0]}") from None
    for sheet, text in texts.items():
        try:
            found[sheet] = list(delimited.tables([(1, text)], stream.name, chosen, symbol))
        except RtvolError as error:
            faults.append(error)
    if not found:
        raise faults[0] if faults else RtvolError(f"{stream.name} is empty")
    if len(found) > 1 and not all("symbol" in parts[0].layout.roles for parts in found.values()):
        raise RtvolError(
            f"{stream.name} has ticks on several sheets ({listing(found)}), which may be of different instruments; "
            "give each a symbol column, or save each as a file"
        )
    for parts in found.values():
        yield from parts
