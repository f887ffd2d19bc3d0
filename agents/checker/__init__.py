"""Whether the past and a witness satisfy the mission's tree. Nothing here plans.

`episode` holds the witnesses, and is the place to start. docs/promise.md lists the other files.
"""
