"""Fixed limits, all above real use. Those that an operator sets are in the services' settings."""

COLUMNS = 1_000
FACTORS = 250
# Once thin levels are merged, and before.
LEVELS_PER_FACTOR = 50_000
LEVELS_BEFORE_MERGING = 1_000_000
# Banded numbers whose position within their band an audit follows.
AUDITED_NUMBERS = 8
SENSITIVE_LEVELS = 64
# Columns of populations in a file of areas.
POPULATIONS = 16
PAIRS_PER_INTERACTION = 5_000
# Over all the groups. The residual estimator does not count those of a large factor.
COEFFICIENTS = 16_000
# A large factor's levels, times the other columns, times the square of the groups. Memory grows with this.
LARGE_FACTOR_ENTRIES = 100_000_000
JSON_BYTES = 64 << 20
JSON_DEPTH = 16
QUOTE_BATCH = 100_000
PART_BYTES = 8 << 20
ENVELOPE_BYTES = PART_BYTES + (64 << 10)
# In one request.
INVITATIONS = 100_000
