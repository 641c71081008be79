"""Hard limits on input, set well above real use. docs/operations.md lists them."""

MESSAGE_BYTES = 8 << 20
NESTING = 1024  # enforced by the JSON parser
LINE_BYTES = 1 << 20
DECOMPRESSED_BYTES = 1 << 40
EXPANSION = 1000  # decompressed over compressed size, once past EXPANSION_FREE_BYTES
EXPANSION_FREE_BYTES = 64 << 20
SHEET_BYTES = 1 << 30  # unpacked; a spreadsheet is read whole
SYMBOLS = 100_000
SYMBOL_CHARS = 256
MATRIX_SYMBOLS = 2_000
REPLAY_UPDATES = 10_000_000  # due times less than a second apart
WINDOW_DAYS = 366
WINDOW_POINTS = 50_000_000
PRICE = 1e15  # anything past this is a vendor's sentinel for no price
STUB = 10  # an ask over this many times the bid is a placeholder, and not an offer
BANDWIDTH = 1_000_000
