"""The dashboard, metrics and JSON over HTTP; and the parts that the report shares with them."""
