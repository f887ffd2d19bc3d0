"""The optimiser's constants. In its cost, to lack a clause's whole scale weighs 1."""

# The objective.
EFFORT = 3e-7  # on an action: enough to settle those that nothing else asks for
THRIFT = 0.003  # on the whole of a path's effort, when that is what is to be lowered
THRIFTY_COMFORT = 3.0  # comforts of depth that it keeps then, so as not to save by grazing
BOUND_SHARE = 0.2  # of a state's range: an excess that weighs as much as a clause's whole scale
BACKOFF = 0.004  # of a state's range, from its bounds
MOST_SPREAD = 0.9  # of an action's half range, left to feedback
RAMP = 6  # steps over which room is asked for, since the present state may have none
POINTS = 4  # at which a step is judged, if it is too coarse to be judged by its end
CAUTION = 1.6  # the growth of the room, each time that the checker refuses a path that had it

# Iterative LQR. The damping is Levenberg and Marquardt's, on the change of the path.
STATE_INERTIA, ACTION_INERTIA = 0.02, 2e-4  # what it weighs; a state across its whole range
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e6
DAMPING_STEP = 3.0  # it falls so after a whole step, and rises so after a short one
BACKTRACK, BACKTRACKS = 0.4, 6  # of the line search
STALLED = 2e-3  # a smaller share of improvement ends the iterations

# The method of multipliers, around it.
ITERATIONS = 4  # between two updates
PROGRESS = 0.9  # an update is fruitless unless the worst lack falls below this share
FRUITLESS = 6  # such updates in a row, after which it gives up
NEAR = 2e-3  # a lack that the checker may accept
THRIFTY_UPDATES = 3  # the fewest, when effort is to be lowered

# Following a sketch.
GUIDANCE, FADE, GUIDED = 3.0, 0.2, 3  # its weight, which fades by this factor for so many updates
WINDOWS, SHORTEST_WINDOW, OVERLAP = 10, 24, 3  # of a receding horizon: how many, steps, how deep
