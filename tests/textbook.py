"""Slow STL straight from its definition, on nested tuples. It shares no code with the product."""

import functools
import math

RELATIONS = {
    ">": (lambda v, c: v > c, lambda v, c: v - c),
    ">=": (lambda v, c: v >= c, lambda v, c: v - c),
    "<": (lambda v, c: v < c, lambda v, c: c - v),
    "<=": (lambda v, c: v <= c, lambda v, c: c - v),
}


def random_formula(rng, depth, names="xy", unbounded=True):
    if depth == 0 or rng.random() < 0.1:
        if rng.random() < 0.04:
            return ("const", rng.random() < 0.5)
        return ("atom", rng.choice(names), rng.choice(list(RELATIONS)), rng.randint(-1, 1))
    kind = rng.choice(["!", "&", "|", "->", "F", "G", "U", "F", "G", "U"])
    count = 1 if kind in "!FG" else 2
    parts = [random_formula(rng, depth - 1, names, unbounded) for _ in range(count)]
    if kind not in "FGU":
        return (kind, *parts)
    low = rng.choice([0, 0, 1, 2, 3])
    high = math.inf if unbounded and rng.random() < 0.1 else low + rng.randint(0, 4)
    return (kind, (low, high), *parts)


def text(node):
    kind = node[0]
    if kind == "const":
        return str(node[1]).lower()
    if kind == "atom":
        return f"({node[1]} {node[2]} {node[3]})"
    if kind == "!":
        return f"!{text(node[1])}"
    if kind in "FG":
        return f"{kind}[{node[1][0]},{node[1][1]}] {text(node[2])}"
    if kind == "U":
        return f"({text(node[2])} U[{node[1][0]},{node[1][1]}] {text(node[3])})"
    return f"({text(node[1])} {kind} {text(node[2])})"


def judge(formula, signals, end, known=None, boolean=False):
    """(lowest, highest) value at time 0, from the first `known` samples of a trace cut at `end`.

    With `boolean`, true is +inf and false is -inf.
    """
    known = end + 1 if known is None else known

    def least(pairs):
        return tuple(min([math.inf, *(pair[i] for pair in pairs)]) for i in (0, 1))

    def most(pairs):
        return tuple(max([-math.inf, *(pair[i] for pair in pairs)]) for i in (0, 1))

    @functools.cache
    def at(node, t):
        kind = node[0]
        if kind == "const":
            return (math.inf if node[1] else -math.inf,) * 2
        if kind == "atom":
            if t >= known:
                return -math.inf, math.inf
            truth, margin = (f(signals[node[1]][t], node[3]) for f in RELATIONS[node[2]])
            return ((math.inf if truth else -math.inf) if boolean else margin,) * 2
        if kind == "!":
            return tuple(-value for value in at(node[1], t)[::-1])
        if kind == "->":
            return at(("|", ("!", node[1]), node[2]), t)
        if kind in "&|":
            return (least if kind == "&" else most)([at(node[1], t), at(node[2], t)])
        window = range(t + node[1][0], int(min(t + node[1][1], end)) + 1)
        if kind in "FG":
            return (most if kind == "F" else least)([at(node[2], s) for s in window])
        return most(
            [least([at(node[3], s), *(at(node[2], r) for r in range(t, s + 1))]) for s in window]
        )

    return at(formula, 0)


def verdict(formula, signals, end, known=None):
    low, high = judge(formula, signals, end, known, boolean=True)
    return "satisfied" if low > 0 else "violated" if high < 0 else "pending"
