import contextlib
import math
import random

import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_gym import FormulaError, Mission, Monitor, TraceError, parse, robustness
from stlt_gym.logic import formula as stl
from stlt_gym.logic.expression import BINARY, UNARY, Call, Number, Signal, evaluate
from stlt_gym.logic.parser import parse_expression
from stlt_gym.logic.rewrite import desired_form, paper_form, positive_normal_form
from stlt_gym.systems.motion import fill_depths
from stlt_gym.systems.ranges import Ranges


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("eventually[0:2] a and always[1,3] not b", "F[0,2] a & G[1,3] !b"),
        ("◇[0,2] a ∧ □ ¬b ∨ c → d", "(((F[0,2] a) & (G !b)) | c) -> d"),
        ("a && b || c implies d until[1,2] e", "((a & b) | c) -> (d U[1,2] e)"),
        ("!a U b & c", "((!a) U b) & c"),
        ("a -> b -> c", "a -> (b -> c)"),
        ("F[0,2] x > 1", "F[0,2](x > 1)"),
        ("0 <= x < 1", "(0 <= x) & (x < 1)"),
        ("x ≥ 2**3 - pi/pi", "x >= 7"),
        ("-x^2 < 1", "-(x^2) < 1"),
        ("Goal | F1 | order | Until_", "(Goal) | (F1) | (order) | (Until_)"),
        ("F[0,inf] TRUE", "F true"),
    ],
)
def test_spellings_and_binding(written, plain):
    assert parse(written) == parse(plain)


@pytest.mark.parametrize(
    ("text", "column", "advice"),
    [
        ("F[0,2] (a & ", 12, "Close the bracket"),
        ("a & & b", 5, "Unexpected '&'"),
        ("F[3,1] a", 2, "reversed"),
        ("G[-1,1] a", 2, "0 or later"),
        ("x = 1", 3, "=="),
        ("sine(x) > 0", 1, "Did you mean 'sin'"),
        ("eventualy[0,1] a", 10, "Did you mean 'eventually'"),
        ("a & x + 1", 5, "not a condition"),
        ("x / (2 - 2) > 1", 6, "Division by zero"),
        ("F[0,t] a", 5, "must be numbers"),
        ("`q[0] > 1", 1, "closing backtick"),
        ("where(F a, 1, 2) > 0", 9, "one instant"),
        ("clip(x, 1) > 0", 1, "takes 3"),
        ("mod(1, 0) > x", 5, "not a number"),
        ("distance(red) > 1", 1, "two robots"),
        ("distance(red, blue)", 1, "not a condition"),
        ("__import__('os')", 12, "Unexpected"),
    ],
)
def test_errors_point_at_the_column(text, column, advice):
    with pytest.raises(FormulaError, match=f"At column {column}: .*{advice}") as error:
        parse(text)
    assert str(error.value).splitlines()[-1] == " " * (column + 1) + "^"


def test_formulas_are_built_in_python():
    a, b = parse("a"), parse("x > 1")
    built = (a.until(b, 1, 2) | ~b).always(0, 3) & a.implies(b.eventually())
    assert built == parse("G[0,3](a U[1,2] x > 1 | !(x > 1)) & (a -> F x > 1)")
    with pytest.raises(TypeError, match="not with 'and'"):
        bool(a)


def test_rewrites_keep_or_strengthen_the_meaning_and_print_faithfully():
    rng = random.Random(1)
    for _ in range(400):
        formula = parse(textbook.text(textbook.random_formula(rng, 3, unbounded=False)))
        signals = {name: [rng.randint(-2, 2) for _ in range(25)] for name in "xy"}
        assert parse(str(formula)) == formula
        normal = positive_normal_form(formula)
        assert all(
            isinstance(p.child, stl.Predicate) for p in stl.walk(normal) if isinstance(p, stl.Not)
        )
        forms = paper_form(formula), desired_form(formula), normal, formula
        values = [robustness(form, signals) for form in forms]
        assert values[0] <= values[1] <= values[2] == values[3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("!" * 5000 + "a", "deeper than 100"),
        ("a" + " " * 30_000, "longer than"),
        ("a&" * 3000 + "a", "operators"),
    ],
    ids=["depth", "length", "size"],
)
def test_limits(text, message):
    with pytest.raises(FormulaError, match=message):
        Monitor(text)


def test_the_desired_form_may_not_explode():
    with pytest.raises(FormulaError, match="over 256 branches"):
        desired_form(parse(" & ".join(f"F(a{i} | b{i})" for i in range(60))))


PLANE = Mission("paper_example_single_integrator")
EXPRESSIONS = st.recursive(
    st.sampled_from([Signal("x"), Signal("y"), *map(Number, (-2.0, -1.0, 0.5, 2.0, 3.0))]),
    lambda inner: (
        st.builds(Call, st.sampled_from(list(UNARY)), st.tuples(inner))
        | st.builds(Call, st.sampled_from(list(BINARY)), st.tuples(inner, inner))
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(EXPRESSIONS, st.integers(0, 1000))
def test_the_tape_its_intervals_and_numpy_agree(expression, seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.uniform(-4, 4, (2, 2)), axis=0)
    ranges = Ranges(PLANE.model)
    ranges.add(ranges.scope().number(expression))
    ((least, most),) = ranges.over(np.column_stack([low, high]))
    points = np.vstack([low, high, rng.uniform(low, high, (20, 2))])
    worlds = PLANE.task.build_world([stl.Comparison(expression, ">", Number(0.0))])
    values, zeros = np.empty((len(points), 1)), np.zeros_like(points)
    fill_depths(worlds, points, zeros, np.zeros(len(points)), zeros, values)
    for point, (value,) in zip(points, values, strict=True):
        expected = float(evaluate(expression, dict(zip("xy", point, strict=True))))
        assert value == pytest.approx(expected, nan_ok=True)
        if math.isfinite(value):
            assert least - 1e-9 * (1 + abs(value)) <= value <= most + 1e-9 * (1 + abs(value))


def test_arithmetic_prints_with_the_brackets_it_needs():
    for text in ("a - (b - c)", "a / (b * c)", "(-a)^2", "(a^b)^c", "-(a + b)", "(-2)^a"):
        assert str(parse_expression(text)) == text


@given(st.text(min_size=1) | st.sampled_from(["F", "F.x", "G.0", "pi", "a.b.0", "Or", "a..b", "`"]))
def test_any_name_prints_and_reads_back(name):
    for formula in stl.Name(name), stl.Comparison(Signal(name), ">", Number(1.0)):
        assert parse(str(formula.eventually())) == formula.eventually()


def test_names_may_hold_dots_and_be_those_of_functions():
    formula = parse("pose.x > F.x & `q[0]` > mod & distance & all & not.5 < t")
    assert stl.signal_names(formula) == ["pose.x", "F.x", "q[0]", "mod", "distance", "all", "t"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mod(x, -2) + floor(y / 2)", lambda x, y: x % -2 + y // 2),
        ("clip(x, -1, y + 3)", lambda x, y: min(max(x, -1), y + 3)),
        ("where(x > 0, log(x), y)", lambda x, y: math.log(x) if x > 0 else y),
        ("where(x >= y, 1, 0)", lambda x, y: x >= y),
        ("where(0 <= x < y, 1, 0)", lambda x, y: 0 <= x < y),
        ("where(x <= 0 | y >= 1, 1, 0)", lambda x, y: x <= 0 or y >= 1),
        ("where(!(x == 1 | y != 0) | false, 1, 0)", lambda x, y: x != 1 and y == 0),
        ("where(x -> y > 1, 1, 0)", lambda x, y: x <= 0 or y > 1),
    ],
)
def test_piecewise_functions_are_right_at_their_edges_and_print_faithfully(text, expected):
    expression = parse_expression(text)
    assert parse_expression(str(expression)) == expression
    for x, y in np.mgrid[-2:3, -2:3].reshape(2, -1).T.astype(float):
        assert evaluate(expression, {"x": x, "y": y}) == pytest.approx(float(expected(x, y)))


def test_team_forms_print_faithfully_and_need_a_mission():
    text = "all(F[0,5] dock) & G(!any.wall & distance(all) > 1 & distance(red, blue) < 3)"
    assert str(parse(text)) == text
    with pytest.raises(FormulaError, match="mission with `robots`"):
        Monitor(text)


TOKENS = [
    *"FGU[](),:!&|<>=+-*/^. xy019",
    "->",
    "[0,2]",
    "sin(",
    "max(",
    "where(",
    "distance(",
    "all(",
    "`",
    "inf",
    "1e999",
    "true",
    "pi",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_gives_a_result_or_our_own_error(text):
    with contextlib.suppress(FormulaError, TraceError):
        assert not math.isnan(robustness(text, {"x": [0.0, 1], "y": [2.0, -1]}))
