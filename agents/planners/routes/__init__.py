"""The fast planner: annealing over itineraries that tracking controllers fly."""
