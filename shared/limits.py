"""Fixed limits, all above real use. Those that an operator sets are in the services' settings."""

COLUMNS = 1_000
FACTORS = 250
# Once thin levels are merged, and before.
LEVELS_PER_FACTOR = 5_000
LEVELS_BEFORE_MERGING = 1_000_000
# Banded numbers whose position within their band an audit follows.
AUDITED_NUMBERS = 8
SENSITIVE_LEVELS = 64
COEFFICIENTS = 16_000
JSON_BYTES = 64 << 20
JSON_DEPTH = 16
QUOTE_BATCH = 100_000
PART_BYTES = 8 << 20
ENVELOPE_BYTES = PART_BYTES + (64 << 10)
