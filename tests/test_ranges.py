"""Each function's range, domain and remainder on a box, against NumPy at points of the box."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_gym.compiled import kernel
from stlt_gym.logic.derivative import add_gradient, differentiate
from stlt_gym.logic.expression import BINARY, UNARY, evaluate
from stlt_gym.logic.interval import BOTH, bound_jumps, enclose
from stlt_gym.logic.parser import parse_expression
from stlt_gym.logic.tape import SLOTS, Assembler, Tape, run

TEXTS = [f"{name}(a)" for name in UNARY if name != "neg"]
TEXTS += [f"{name}(a, b)" if name.isalnum() else f"a {name} b" for name in BINARY]
TEXTS += [f"a^{power}" for power in (2, 3, 4, -1, -2, 0.5, 1.5, 2.5, -0.5, 0)]
TEXTS += [f"mod(a, {period})" for period in (0.8, 0.1, -0.3, "pi")]
TEXTS += ["-a", "a*a", "a + a*b", "hypot(a, b)", "floor(a/0.1)", "floor(a/0.8) + b", "2^a"]
TEXTS += ["min(sqrt(a), b)", "max(log(a), b)", "0*asin(a)", "sign(sqrt(a))", "clip(a, 0, b)"]
TEXTS += ["where(a > b, a, b^2)", "where(sqrt(a) > 1, 1, b)", "where(a >= 0.8, sqrt(a - 1), b)"]
GUARDED = [
    "sqrt(a*a + b*b + 1)",
    "where(a < 1, 0, 5*sqrt(a - 1))",
    "where(a > 1, 5*sqrt(a - 1), 0)",
    "where(a >= b, sqrt(a - b), sqrt(b - a))",
    "where(abs(a) <= 1, asin(a), b)",
    "where(a > 0 & b < 1, sqrt(a) + sqrt(1 - b), 0)",
    "where(a <= 0 | b <= 0, 0, (a*b)^1.5)",
]
TURNS = [k * math.pi / 2 for k in range(-6, 8)]
EDGES = st.sampled_from([0.0, 1.0, -1.0, *TURNS]) | st.builds(
    lambda count, period: count * period, st.integers(-12, 60), st.sampled_from([0.1, 0.3, 0.8])
)
WIDTHS = st.sampled_from([0.0, 1e-12, 0.1, 0.8, math.pi / 2, math.pi]) | st.floats(0, 4)
SPANS = st.builds(
    lambda end, width, side: sorted([end, end + side * width]),
    EDGES,
    WIDTHS,
    st.sampled_from([-1, 1]),
)


@kernel
def study(tapes, begin, end, result, box, point, gaps, tangents, adjoints, found):
    tape = tapes[0]
    for variable in range(2):
        slot = tape.slots[1 + variable]
        slot.low, slot.high, slot.value = box[variable, 0], box[variable, 1], point[variable]
        slot.extra = gaps[variable]
    own = tape.slots[result]
    enclose(tape, begin, end, BOTH)
    bound_jumps(tape, begin, end)
    found[0], found[1], found[2], found[3] = own.low, own.high, own.may_be_undefined, own.extra
    tape.slots[1].extra = tape.slots[2].extra = 0.0
    run(tape, begin, end)
    add_gradient(tape, begin, end, result, adjoints)
    differentiate(tape, begin, end, tangents, True)
    found[4], found[5] = own.value, own.extra


def studied(text, box, point, gaps=(0, 0)):
    """The range, whether it may be undefined, the jump, the value, the remainder; the slopes."""
    tapes, found, adjoints = np.zeros(1, Tape.dtype), np.zeros(6), np.zeros(SLOTS)
    tape = Assembler(tapes[0], 3)
    begin, end, (result,) = tape.finish([tape.expression(parse_expression(text), {"a": 1, "b": 2})])
    tangents = np.eye(end, 8, -1) * (np.arange(end) < 3)[:, None]
    given = (np.array(part, float) for part in (box, point, gaps))
    study(tapes, begin, end, result, *given, tangents, adjoints, found)
    return *found, tangents[result, :2], adjoints[1:3]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("text", TEXTS + GUARDED)
@settings(max_examples=60, report_multiple_bugs=False)
@given(box=st.tuples(SPANS, SPANS), shares=st.tuples(*[st.sampled_from([0, 0.3, 0.5, 1])] * 2))
def test_every_point_of_a_box_is_within_its_bounds(text, box, shares):
    (low, high), axes = np.transpose(box), []
    for begin, end in box:
        inner = np.r_[np.linspace(begin, end, 23), np.nextafter([begin, end], [end, begin]), 0, 1]
        axes.append(inner[(begin <= inner) & (inner <= end)])
    points = np.array(np.meshgrid(*axes)).reshape(2, -1)

    def at(where):
        return evaluate(parse_expression(text), {"a": where[0], "b": where[1]})

    values = at(points)
    centre = (low + shares * (high - low)).clip(low, high)
    least, most, may_be_undefined, _, value, remainder, slopes, adjoints = studied(
        text, box, centre
    )

    known, room = (
        ~np.isnan(values),
        1e-12 * (1 + np.abs(values[np.isfinite(values)]).max(initial=0)),
    )
    assert known.all() or may_be_undefined
    assert ((least - room <= values) & (values <= most + room))[known].all()
    assert np.isclose(value, at(centre), rtol=1e-12, atol=0, equal_nan=True)
    if not may_be_undefined and np.isfinite(values).all():
        linear = slopes @ (points - centre[:, None])
        assert (
            np.abs(values - value - linear).max() <= remainder + room + 1e-12 * np.abs(linear).max()
        )
        assert adjoints == pytest.approx(slopes)
        gaps = (high - low) * [0.1, 0.25 * (shares[1] > 0)]
        is_near = (np.abs(points - centre[:, None]) <= gaps[:, None]).all(axis=0)
        change = np.abs(values - value)[is_near].max(initial=0)
        assert change <= studied(text, box, centre, gaps)[3] + room
    if text in GUARDED:
        assert not may_be_undefined


@pytest.mark.parametrize(
    ("text", "span", "jump"),
    [
        ("b + where(a > 2, 6, 0)", [2, 2.1], 6),
        ("b + where(a > 2, 6, 0)", [1.9, 2], 0),
        ("b - 3*sign(a)", [-1, 1], 6),
        ("floor(a)/4 + sin(b)", [0.5, 1.5], 0.25),
        ("b*mod(a, 0.8)", [4, 4.1], 0.8),
        ("mod(a, 0.8) + abs(b - 0.5)", [4.1, 4.7], 0),
        ("atan2(a, -1 - b)", [-0.1, 0.1], math.tau),
    ],
)
def test_the_size_of_a_jump(text, span, jump):
    assert studied(text, [span, [0, 1]], [float(span[0]), 0.0])[3] == pytest.approx(jump)
