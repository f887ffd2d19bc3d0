"""Sizes past which input is refused. docs/limits.md lists them for users."""

MISSION_BYTES = 256_000
MISSION_VALUES = 20_000  # counted after YAML aliases are expanded
MISSION_DEPTH = 20
TRACE_BYTES = 200_000_000
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 100
FORMULA_NODES = 4096
DEFINED_TERMS = 8192  # operations in one `define`, as typed
MONITOR_CELLS = 50_000_000  # one for each operator at each sample where it matters
BRANCHES = 256
EPISODE_STEPS = 100_000
ROBOTS = 32
STATES = INPUTS = 128  # of all robots together
ROBOT_STATES, ROBOT_INPUTS = 32, 16
LEVELS = 512  # values of discrete inputs, together
DELAY_STEPS = SUBSTEPS = 100
REGIONS = 256
PREDICATES = 1024  # distance(all) is one for each pair
VERTICES = 2048  # polygon corners, together
MAP_CELLS = 36_000_000
MAP_BYTES = 8_000_000  # of stored cells in a mission's file, beyond MISSION_BYTES
GRID_STATES = 4
GRID_CELLS = 20_000_000
GRID_BYTES = 4_000_000_000
