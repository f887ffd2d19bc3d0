"""All that the promise rests on: whether the past and a witness satisfy the mission's tree.

`clauses` says what is to be proved, `logic` that the obligations suffice, `steps` that a step
meets them, and `tube` how far a disturbance can carry the state. Nothing here plans.
"""
