"""Hard limits on input, set well above real use. docs/operations.md lists them."""

MESSAGE_BYTES = 8 << 20
NESTING = 1024  # enforced by the JSON parser
LINE_BYTES = 1 << 20
DECOMPRESSED_BYTES = 1 << 40
EXPANSION = 1000  # decompressed over compressed size, once past EXPANSION_FREE_BYTES
EXPANSION_FREE_BYTES = 64 << 20
SYMBOLS = 100_000
SYMBOL_CHARS = 256
WINDOW_DAYS = 366
WINDOW_POINTS = 50_000_000
BANDWIDTH = 1_000_000
