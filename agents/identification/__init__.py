"""System identification: a mission's model and its disturbance, from measured steps."""
