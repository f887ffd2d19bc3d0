"""Ways to propose a witness. None is trusted: a mistake here costs a plan, never the mission."""
