"""The kinodynamic planner's constants."""

# One tree. Each attempt is wider than the last, and takes the next of each cycle.
FIRST_WIDTH, GROWTH, WIDEST = 60, 1.6, 4000  # the nodes that are kept at one time
CHILDREN = 4  # of each
EDGE_CHANGE = 0.2  # of its range: how far the quickest state moves while an action is held
FEWEST_LAYERS = 60
EDGE_FACTORS = (1.0, 0.5, 2.0)  # on the length of an edge
GAPS = (0.0, 0.05, 0.0, 0.12)  # of its scale: a smaller set is widened until it is this deep
LAZY = 0.2  # the share of edges on which a goal that asks for more afterwards is passed by
SMALLEST_NOISE = 0.02  # on an action

# Which nodes are kept.
RESOLUTIONS = (2, 4, 8, 16, 32, 64, 128, 512)  # cells along each state: the best of each is kept
EXPLORERS, MOST_EXPLORERS = 0.3, 300  # the share that is kept for being nearest to a random state

# A node's score. To be a whole horizon from a goal costs 1, and so does each goal that is left.
DIRECT = 0.3  # the weight of a set's depth, beside the way round the obstacles

# The way round the obstacles.
CELLS = 10_000
DRAWS = 8  # of the other states, at each cell, in which to find it free
BLOCKED = 1e3  # times as long, through a cell that is not. The grid may have missed a gap.
