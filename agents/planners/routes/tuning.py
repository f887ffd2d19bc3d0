"""The route planner's constants. A length is in clearances, a share of the workspace."""

# The annealing. A clause that only just fails has a shortfall of 0.25.
TEMPERATURE = 0.04
STOP_COST = 0.06  # above the temperature, or needless stops would pile up
PRESSURE, RETENTION = 0.15, 0.97  # how fast an unmet conjunct gains weight, and how it keeps it
PATIENCE = 3  # rejections before it looks for lapses again
WHIM = 0.5  # of the obligations that it tries to meet
MENDS = 0.6  # the share of moves that mend a lapse
HOPELESS = 20  # trials in which the formula was lost outright
GRACE, MENDING_GRACE = 400, 8  # trials to relax a first plan; a later one, for each robot
DELAY_SHARE = 0.8  # of the wait that a stop allows. The rest is slack for the legs that follow.
STAGES = 8  # of a receding horizon, in the longest window that recurs
OPEN_STAGES, STAGE_TRIALS = 12, 200  # the latest ones, that may still change; trials for each
THRIFTY_TRIALS = 60  # for each stop, to lower the effort
FEWEST_STOPS, STEPS_PER_STOP, MOST_STOPS = 24, 16, 256  # room in an itinerary

# Its moves.
SCATTER = 3.0  # across which a point is thrown
CLEARANCES = (1.0, 0.5, 0.2)  # for a route

# Placing a stop.
DEPTHS = (0.3, 1.0, 2.0)  # in its clause
SWEEPS = 18  # of projections. Every second one halves the depth that is sought.
ENOUGH = 0.8  # of the depth that is sought
LEAST_SLOPE = 0.5  # a flatter one would throw the point far off
ARRIVAL = 0.6  # of its depth: a robot this near the point is well inside
TOLERANCES = 0.02, 2.0  # the least and the most that this comes to

# The roadmap.
CELLS = {2: 600, 3: 1000}  # by dimensions; with more than a few obstacles, the most
FEW_OBSTACLES, MOST_CELLS = 7, 1728
VERTICES_PER_PROBE = 32  # that are looked at in the time of one depth
LEAST_ROOM = 1.0  # steps' travel: a passage with less room than that is hard to fly
AMPLE = 8.0  # paddings of a tube: the room that any needs
# On the medial axis.
RIDGE_SAMPLES, RIDGE_SPACINGS = (1e6, 3e4), (0.25, 2.0)  # most and fewest; in a map's cells
RIDGE_SLOPE = 0.9  # below this, the nearest walls are over 50 degrees apart
RIDGE_COVER, RIDGE_LINK = (
    0.8,
    1.3,
)  # of its room: what a vertex stands for, and what it is joined to
LEAST_LEEWAY = 0.2  # of a step's travel
CORNER_SHARE = 0.5  # a long route has too many corners for the annealing to mend each
NEARS, NEAR_COST = 0.5, 0.4  # an edge within this of an obstacle is longer by this share
GRAZES, GRAZE_COST = 0.15, 3.0
DOOR_COST, WALL_COST = 100.0, 1e4  # of crossing an obstacle that may open, and one that never does
KEPT = 0.9  # of its clearance, on a shortcut
TIGHTENINGS = 4  # halvings of a waypoint's pull across its corner

# The tracking controllers.
SPEED_SHARE = 0.98  # of a bound on speed
SWING_SHARE = 0.6  # of the bounds on tilt and the like, which a reversal overshoots
URGENCIES = (0.3, 1, 3, 10, 30, 100, 1e3, 1e6)  # LQR's weights on velocity, to choose from
RESPONSE = 1.5  # steps, in which an error of heading or position is closed
TURNING = 0.7  # of the rate of turn on the way: that of a robot which turns while it waits
SETTLING = 1.5  # half turns, at each stop: the last faces the way on
CAREFUL_TURN = 0.55  # of the top rate, for such a robot: the rest is for a sensor's errors
SPARED_ROOM = 0.35  # of what routes leave for an estimate's tube: only the checker can tell
SWERVE = 3.0  # leeways, that a robot strays by in all, since its circle widens as it comes round
REVERSES = 0.6  # of its top speed: a robot that is so fast in reverse need not turn round
MATCHED_ACTIONS = 64  # that are tried at each step of a sketch
