import pytest
from hypothesis import given
from hypothesis import strategies as st

from stlt_gym import FormulaError, parse, robustness


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("alw_[0,4] (req[t] < 35)", "G[0,4] req < 35"),
        ("alw (a[t] > 0 => ev_[0, 2] (not (b[t] ~= 1)))", "G(a > 0 -> F[0,2] !(b != 1))"),
        ("(x[t] > 0) until_[1,2] (`q[0]`[t] > 0)", "x > 0 U[1,2] `q[0]` > 0"),
        ("globally [0, 0.2] { x > y };", "G[0,0.2] x > y"),
        ("globally eventually[0,1] x > 0", "G F[0,1] x > 0"),
        ("always[0:5s](eventually[100:500ms](x !== 1))", "G[0,5] F[0.1,0.5] x != 1"),
        ("F[500us,2s] a & G_[0,1] b", "F[0.0005,2] a & G[0,1] b"),
        (
            "ev > 1 and alw and globally U ev[t] != every",
            "`ev` > 1 & `alw` & `globally` U `ev` != every",
        ),
        ("once > 0 & next < X", "`once` > 0 & `next` < `X`"),
    ],
)
def test_other_tools_spellings(theirs, ours):
    assert parse(theirs) == parse(ours) == parse(str(parse(theirs)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G(gnt >= 3 implies once[0:5](req >= 3))", "column 20: 'once' looks into the past"),
        ("historically(x > 0)", "'historically' looks into the past"),
        ("(a > 0) since[0,1] b", "'since' looks into the past"),
        ("a since b", "'since' looks into the past"),
        ("G(rise(a > 0) -> b)", "'rise' looks into the past"),
        ("prev x > 0", "'prev' looks into the past"),
        ("F(a and next(b <= 1))", r"'next' .* F\[dt,dt\]"),
        ("a unless[0,1] b", "'unless'"),
        ("a <-> b", "'<->'"),
        ("(a) xor (b)", "'xor'"),
        ("alw(x[t+0.1] > x[t])", "shifts a signal"),
        ("out = always(x > 0)", "names a formula"),
        ("F[0,5kg] a", "Unknown unit 'kg'"),
        ("G[0,1] q[0] > 0", r"backticks: `q\[0\]`"),
        ("G[0,1] /odom/pose/x > 0", "backticks: `/odom/pose/x`"),
    ],
)
def test_what_we_lack_is_named_with_what_to_write(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


@given(st.integers(0, 4095))
def test_the_advice_for_past_operators_is_right(bits):
    p, q = ([1 if bits >> (i + shift) & 1 else -1 for i in range(6)] for shift in (0, 6))
    raised = [i for i in range(6) if q[i] > 0]
    historically = all(min(p[max(i - 2, 0) : i + 1]) > 0 for i in raised)
    once = all(max(p[i - 2 : i + 1]) > 0 for i in raised if i >= 2)
    assert (robustness("G(!p -> G[0,2] !q)", {"p": p, "q": q}) > 0) == historically
    assert (robustness("!F(G[0,2] !p & F[2,2] q)", {"p": p, "q": q}) > 0) == once
