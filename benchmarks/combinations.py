"""Seeded missions that combine features, each with its plant and its meaning in closed form.

Nothing here comes from the product. Windows are in steps, and states are columns by name.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

ARENA = 3.0  # half its width
STILL, WALK = 0.05, 0.5  # speeds: that of a robot that counts as standing, and a walker's top
SPEEDS = ("vx", "vy", "v")


def arc(x, y, theta, length, turn):
    half = turn / 2 + 1e-30  # a straight line is the limit
    chord = length * np.sin(half) / half
    return x + chord * np.cos(theta + half), y + chord * np.sin(theta + half), theta + turn


def drive(x, y, theta, v, a, bend, t):
    length = v * t + a * t * t / 2
    return *arc(x, y, theta, length, bend * length), v + a * t


@dataclass(frozen=True)
class Body:
    rates: dict  # as the mission has them
    inputs: tuple
    ranges: list  # to draw from, each with a range for every input
    speed: tuple  # the states or inputs that are zero at rest
    flow: Callable  # the states and the inputs, and a time: the ODE's solution
    slope: Callable  # the states and the inputs: the rates, for Euler's map


SQUARES = [((-1, 1), (-1, 1)), ((-1.5, 1.5), (-1.5, 1.5)), ((-0.7, 1.2), (-1, 0.8))]
BODIES = {
    "single_integrator": Body(
        {"x": "vx", "y": "vy"},
        ("vx", "vy"),
        SQUARES,
        ("vx", "vy"),
        lambda x, y, vx, vy, t: (x + vx * t, y + vy * t),
        lambda x, y, vx, vy: (vx, vy),
    ),
    "double_integrator": Body(
        {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        ("ax", "ay"),
        SQUARES,
        ("vx", "vy"),
        lambda x, y, vx, vy, ax, ay, t: (
            (x + (vx + ax * t / 2) * t, y + (vy + ay * t / 2) * t, vx + ax * t, vy + ay * t)
        ),
        lambda x, y, vx, vy, ax, ay: (vx, vy, ax, ay),
    ),
    "unicycle": Body(
        {"x": "v*cos(theta)", "y": "v*sin(theta)", "theta": "omega"},
        ("v", "omega"),
        [((-1, 1), (-1.5, 1.5)), ((0, 1), (-2, 2)), ((-0.3, 1.2), (-1, 2)), ((0.2, 1), (-2, 2))],
        ("v",),
        lambda x, y, theta, v, omega, t: arc(x, y, theta, v * t, omega * t),
        lambda x, y, theta, v, omega: (v * np.cos(theta), v * np.sin(theta), omega),
    ),
    "car": Body(
        {"x": "v*cos(theta)", "y": "v*sin(theta)", "theta": "v*bend", "v": "a"},
        ("a", "bend"),
        [((-1.5, 1.5), (-1.5, 1.5)), ((-2, 1), (-1, 1))],
        ("v",),
        drive,
        lambda x, y, theta, v, a, bend: (v * np.cos(theta), v * np.sin(theta), v * bend, a),
    ),
}


@dataclass(frozen=True)
class Set:
    text: str
    depth: Callable  # of columns; positive inside
    closing: float = 0.0  # the fastest that others can take depth from a robot that stands
    holds_at_rest: bool = False  # wherever the robot is


@dataclass(frozen=True)
class Rule:
    inside: Set
    low: int
    high: float  # inf, with no end


@dataclass(frozen=True)
class Visit:
    """`F[low,high](G[0,stay] inside & the next visit)`."""

    inside: Set
    low: int
    high: int
    stay: int


@dataclass(frozen=True)
class Robot:
    prefix: str
    body: Body
    states: slice
    inputs: slice
    aims: dict  # points for a greedy policy


class Case:
    """A mission's `keys`, and what a plant and a judge need to know of it."""

    def __init__(self, seed):
        self.seed, self.rng, self.features = seed, np.random.default_rng(seed), set()
        self.dt, self.span = self.pick(0.1, 0.1, 0.1, 0.2), int(self.rng.integers(30, 81))
        self.is_map, is_team = self.has("map", 0.2), self.has("team", 0.15)
        self.delay = self.pick(1, 2, 3, 5) if self.has("delay", 0.35) else 0
        for feature, share in {
            "wind": 0.35,
            "sensor error": 0.35,
            "discrete": 0.2,
            "no end": 0.4,
            "goals": 0.6,
            "environment": 0.2,
            "strict": 0.1,  # no best_effort
        }.items():
            self.has(feature, share)
        self.start, self.bounds, self.wind, self.error = {}, {}, {}, {}  # by state
        self.ranges, self.levels = {}, {}  # by input
        self.robots, self.rules, self.goals, self.regions, self.others = [], [], [], {}, {}
        if is_team:
            self.keys = {"robots": {name: self.add_robot(f"{name}.") for name in ("red", "blue")}}
            red, blue = (robot.prefix for robot in self.robots)
            self.add_rule(Set("distance(red, blue) > 0.4", lambda c: apart(c, red, blue) - 0.4))
        else:
            self.keys = self.add_robot("")
        self.own = len(self.start)  # the others' states follow
        self.chases = self.rng.random() < 0.5
        if self.has("walkers", 0.3):
            self.add_walkers()
        if self.has("lead car", 0.2):
            self.add_lead()
        self.finish()

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 2)

    def has(self, feature, share):
        if self.rng.random() < share:
            self.features.add(feature)
        return feature in self.features

    def add_robot(self, prefix):
        kind = self.pick(*BODIES)
        body, keys = BODIES[kind], {}
        self.features.add(kind)
        if kind != "car" and not self.is_map and self.rng.random() < 0.6:
            keys["dynamics"] = kind
        else:
            steps = {name: f"{name} + {self.dt}*{rate}" for name, rate in body.rates.items()}
            keys["dynamics"] = {"next": steps} if self.is_map else {"ode": dict(body.rates)}
            keys["dynamics"] |= {"angles": ["theta"]} if "theta" in body.rates else {}

        ranges, levels = dict(zip(body.inputs, self.pick(*body.ranges), strict=True)), {}
        if "discrete" in self.features:
            for name in body.inputs[: self.pick(1, 2, 2)]:
                levels[name] = sorted({*ranges[name], max(ranges[name][0], 0)})
        keys["inputs"] = {
            name: {"values": levels[name]} if name in levels else list(ends)
            for name, ends in ranges.items()
        }

        side = {"": (-1.5, 1.5), "red.": (-1.5, -0.4), "blue.": (0.4, 1.5)}[prefix]
        start = dict.fromkeys(body.rates, 0) | {"x": self.number(-1.5, 1), "y": self.number(*side)}
        bearing = math.atan2(-start["y"] / 2, 1 - start["x"]) + self.number(-0.6, 0.6)
        if "theta" in start:
            start["theta"] = round(bearing + self.number(-0.7, 0.7), 2)
        speeds = [name for name in body.speed if name in start]
        if speeds and self.rng.random() < 0.2:
            start[speeds[0]] = self.number(0.2, 1)
            self.features.add("moving start")
        bounds = dict.fromkeys("xy", [-ARENA, ARENA]) if self.rng.random() < 0.75 else {}
        if self.rng.random() < 0.7:
            bounds |= dict.fromkeys(speeds, [-0.5 if kind == "car" else -1.5, 1.5])

        def sizes(feature, *choices):
            """For all states, the position, or one state."""
            names = self.pick(list(start), ["x", "y"], [self.pick(*start)])
            return dict.fromkeys(names, self.pick(*choices)) if feature in self.features else {}

        wind = {
            name: self.pick([-size, size], [-size, size], [-size / 4, size])
            for name, size in sizes("wind", 0.005, 0.03, 0.1).items()
        }
        error = sizes("sensor error", 0.001, 0.01, 0.03)
        stated = {"start": start, "bounds": bounds, "disturbance": wind, "sensor_error": error}
        keys |= {key: values for key, values in stated.items() if values}

        states = slice(len(self.start), len(self.start) + len(start))
        inputs = slice(len(self.ranges), len(self.ranges) + len(ranges))
        self.robots.append(robot := Robot(prefix, body, states, inputs, {}))
        for ours, values in zip(
            (self.start, self.bounds, self.wind, self.error, self.ranges, self.levels),
            (start, bounds, wind, error, ranges, levels),
            strict=True,
        ):
            ours.update({prefix + name: value for name, value in values.items()})
        self.add_task(robot, np.array([start["x"], start["y"]]), bearing)
        return keys

    def add_task(self, robot, place, bearing):
        """Goals ahead, a wall just past them, and a post beside the way."""
        prefix, span = robot.prefix, self.span
        ahead = np.array([math.cos(bearing), math.sin(bearing)]).round(2)
        aside = np.array([-ahead[1], ahead[0]]) * self.pick(-1, 1)
        reach = min(self.number(0.15, 0.35) * span * self.dt + 0.3, 2.2)
        robot.aims.update(goal=place + reach * ahead, wall=place + 20 * ahead)
        if "goals" in self.features and (prefix != "blue." or self.rng.random() < 0.5):
            last = self.disc(prefix, robot.aims["goal"], self.number(0.3, 0.5))
            shape, part = self.pick("F", "F", "F G", "sequence"), span // 5
            if shape == "F":
                visits = [Visit(last, self.pick(0, 0, part), span, 0)]
            elif shape == "F G":
                visits = [Visit(last, 0, span - part, part)]
            else:
                first = self.disc(prefix, place + reach / 2 * ahead + 0.2 * aside, 0.3)
                visits = [Visit(first, 0, span - 2 * part, 0), Visit(last, 0, 2 * part, 0)]
            self.goals.append(visits)
            self.features.add(f"goal: {shape}")
        needs_rule = not self.goals or "no end" in self.features
        if not needs_rule and self.rng.random() < 0.3:
            return  # so that reaching a goal, and not the clock, brings the verdict
        if self.rng.random() < 0.6 or needs_rule:
            gap = self.number(0.1, 0.8) + (reach if self.goals else self.number(-0.2, 1))
            (a, b), limit = ahead, round(float(ahead @ place) + gap, 2)
            self.add_rule(
                Set(
                    f"{a}*{prefix}x + {b}*{prefix}y < {limit}",
                    lambda c: limit - a * c[prefix + "x"] - b * c[prefix + "y"],
                )
            )
        if self.rng.random() < 0.35:
            robot.aims["post"] = place + reach / 2 * ahead - self.number(0.35, 0.8) * aside
            post = self.disc(prefix, robot.aims["post"], 0.3)
            self.add_rule(Set(f"!{post.text}", lambda c: -post.depth(c)))
        if self.rng.random() < 0.15:
            self.add_rule(self.slower(robot, 0.8))

    def disc(self, prefix, center, radius):
        name, (x, y) = f"disc{len(self.regions)}", center.round(2).tolist()
        self.regions[name] = {"shape": "disc", "center": [x, y], "radius": radius}
        return Set(
            prefix + name, lambda c: radius - np.hypot(c[prefix + "x"] - x, c[prefix + "y"] - y)
        )

    def slower(self, robot, limit):
        names = [robot.prefix + name for name in robot.body.speed]
        text = f"{'hypot' if len(names) > 1 else 'abs'}({', '.join(names)}) < {limit}"
        return Set(text, lambda c: limit - np.sqrt(sum(c[n] ** 2 for n in names)), 0, True)

    def add_rule(self, inside):
        span = self.span
        window = self.pick(*[(0, span)] * 4, (0, span // 2), (span // 3, span))
        if "no end" in self.features and (not self.rules or self.rng.random() < 0.7):
            window = 0, math.inf
        self.rules.append(Rule(inside, *window))

    def add_other(self, name, keys):
        self.others[name] = keys
        self.start |= {f"{name}.{state}": value for state, value in keys["start"].items()}

    def add_walkers(self):
        names, prey = ["ada", "ben"][: self.pick(1, 2)], self.robots[0].prefix
        for name in names:
            keys = {
                "dynamics": "single_integrator",
                "inputs": {"vx": [-WALK, WALK], "vy": [-WALK, WALK]},
                "start": {"x": self.number(-2.5, 2.5), "y": self.number(-2.5, 2.5)},
            }
            if self.rng.random() < 0.6:
                keys["bounds"] = dict.fromkeys("xy", [-ARENA, ARENA])
            if self.chases:
                keys["behaviour"] = {f"v{c}": f"10*({prey}{c} - {name}.{c})" for c in "xy"}
            self.add_other(name, keys)
        for robot in self.robots:
            prefix, still = robot.prefix, self.slower(robot, STILL)
            text = " & ".join(f"hypot({prefix}x - {n}.x, {prefix}y - {n}.y) > 0.6" for n in names)

            def clear(c, prefix=prefix):
                return np.min([apart(c, prefix, f"{name}.") for name in names], axis=0) - 0.6

            def either(c, clear=clear, still=still):
                return np.maximum(clear(c), still.depth(c))

            if self.rng.random() < 0.9:
                self.add_rule(Set(f"({text}) | {still.text}", either, 0, True))
            else:
                self.add_rule(Set(text, clear, WALK * math.sqrt(2)))

    def add_lead(self):
        """It cannot reverse: by its input's range, or by a bound on its speed."""
        x = round(max(self.start[r.prefix + "x"] for r in self.robots) + self.number(0.9, 2.5), 2)
        keys = {"dynamics": {"ode": {"x": "v"}}, "inputs": {"v": [0, 1]}, "start": {"x": x}}
        if self.rng.random() < 0.5:
            keys = {
                "dynamics": {"ode": {"x": "v", "v": "a"}},
                "inputs": {"a": [-2, 1]},
                "bounds": {"v": [0, 1]},
                "start": {"x": x, "v": self.number(0, 1)},
            }
        if self.chases:  # the worst that it can do is to brake
            keys["behaviour"] = dict.fromkeys(keys["inputs"], "-2")
        self.add_other("lead", keys)
        for name in (robot.prefix + "x" for robot in self.robots):
            gap = Set(f"lead.x - {name} > 0.6", lambda c, name=name: c["lead.x"] - c[name] - 0.6)
            self.add_rule(gap)

    def finish(self):
        def window(low, high):
            return "" if high == math.inf else f"[{low * self.dt:.4g},{high * self.dt:.4g}]"

        def written(visit, *later):
            text = (f"G{window(0, visit.stay)} " if visit.stay else "") + visit.inside.text
            text += f" & {written(*later)}" if later else ""
            return f"F{window(visit.low, visit.high)}({text})"

        parts = [written(*visits) for visits in self.goals]
        parts += [f"G{window(rule.low, rule.high)}({rule.inside.text})" for rule in self.rules]
        stated = {"regions": self.regions, "others": self.others}
        stated["delay"] = round(self.delay * self.dt, 6)
        self.keys |= {key: value for key, value in stated.items() if value}
        self.keys |= {"formula": " & ".join(parts), "dt": self.dt}
        ends = [rule.high for rule in self.rules] + [self.span] * bool(self.goals)
        self.horizon = max(ends)
        self.names, self.first = list(self.start), np.array(list(self.start.values()), float)
        self.low, self.high = np.array(list(self.ranges.values()), float).T
        self.idle = np.clip(0, self.low, self.high)
        if self.can_stand():
            self.features.add("can stand")

    def can_stand(self):
        """Whether zero inputs keep the rules and the bounds with clear room. It errs towards no."""
        speeds = [name for name in self.names[: self.own] if name.split(".")[-1] in SPEEDS]
        if self.idle.any() or any(self.start[n] or n in self.wind | self.error for n in speeds):
            return False
        seconds = (self.horizon + self.delay + 1) * self.dt
        gust = np.abs(list(self.wind.values())).max(initial=0)
        # No set's depth changes by over three times the most that any one state does.
        room = 0.1 + self.blur + (3 * gust * seconds if gust else 0)
        columns = self.start | dict.fromkeys(self.ranges, 0)
        return room < self.within_bounds(columns) and all(
            inside.holds_at_rest
            or inside.depth(columns) > room + (inside.closing and inside.closing * seconds)
            for inside in (rule.inside for rule in self.rules)
        )

    @property
    def blur(self):
        """The most by which a depth, at any state that a measurement allows, is off the truth."""
        return 6 * max(self.error.values(), default=0)

    def within_bounds(self, columns):
        depth = np.full(np.shape(columns[self.names[0]]), 1e9)
        for name, (low, high) in self.bounds.items():
            depth = np.minimum(depth, np.minimum(columns[name] - low, high - columns[name]))
        return depth

    def flow(self, state, inputs, time):
        """Our robots' states after a time with no wind. Each entry may be an array."""
        after = []
        for robot in self.robots:
            own, held = state[robot.states], inputs[robot.inputs]
            if self.is_map:
                rates = robot.body.slope(*own, *held)
                after += [value + time * rate for value, rate in zip(own, rates, strict=True)]
            else:
                after += robot.body.flow(*own, *held, time)
        return after

    def move_others(self, state, shares):
        """Their next states. One that does not chase uses these shares of its inputs' ranges."""
        now, after, dt = dict(zip(self.names, state, strict=True)), [], self.dt
        shares = iter(shares)
        for name, keys in self.others.items():
            if name != "lead":
                limit = ARENA if "bounds" in keys else math.inf
                for axis in "xy":
                    place, speed = now[f"{name}.{axis}"], WALK * (2 * next(shares) - 1)
                    if self.chases:
                        gap = now[self.robots[0].prefix + axis] - place
                        speed = min(max(gap / dt, -WALK), WALK)
                    after.append(min(max(place + dt * speed, -limit), limit))
                continue
            share = 0 if self.chases else next(shares)
            if "lead.v" in now:
                speed = min(max(now["lead.v"] + dt * (3 * share - 2), 0), 1)
                after += [now["lead.x"] + dt * (now["lead.v"] + speed) / 2, speed]
            else:
                after.append(now["lead.x"] + dt * share)
        return after


def apart(columns, first, second):
    return np.hypot(*(columns[first + axis] - columns[second + axis] for axis in "xy"))
