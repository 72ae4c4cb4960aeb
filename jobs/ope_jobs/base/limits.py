"""Sizes past which input is refused. docs/reference/input.md lists them for users."""

SLOTS = 500
CANDIDATES = 20_000
CATALOGUE = 200_000
ROWS_PER_SLATE = 50_000  # in any one table, duplicates included
POLICIES = 200
METRICS = 50
ARMS = 100
SEGMENT_VALUES = 50
RECORD_BYTES = 16 * 2**20  # a JSON record, a cell of CSV, or its first line
RECORD_DEPTH = 64
RECORD_KEYS = 10_000  # of one JSON object, over all records
CONFIG_BYTES = 2**20
CONFIG_DEPTH = 32
CONFIG_VALUES = 100_000  # after YAML aliases are expanded
