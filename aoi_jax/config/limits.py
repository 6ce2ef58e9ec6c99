"""Bounds on input, set well above real use, so that a slip gets a quick refusal."""

FILE_BYTES = 1_000_000
YAML_DEPTH = 20
YAML_VALUES = 500_000  # with aliases expanded
POINTS = 100_000
USERS = 10_000
USER_POINTS = 10_000_000  # users, summed over points
FRAME_LENGTH = 10_000
MAX_AGE = 100_000
SLOTS = 1_000_000_000  # counters are int32
REPLICAS = 1_000_000
SCALE = 1e12  # V and weights: priorities are float32
STATES = 1_000_000_000
DP_USERS = 15  # two array axes each
DP_SETS = 120  # of users that can be picked together; a pick is one byte
CHANNEL_STATES = 16  # a slot's code grows as their square
COST = 1e30  # times its weight, at `max_age`
DEVICES = 1024
