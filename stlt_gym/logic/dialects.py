"""What to write in place of the operators of rtamt, Breach and MoonLight that we do not have."""

import re

_PAST = "looks into the past, and formulas here look only ahead."
_PREFIX = r"(?=_?\s*[\[({]|\s+[\w!~])"  # what follows an operator, but never a signal
_ADVICE = {
    rf"\b(once|O){_PREFIX}": f"{_PAST} Turn it round: G(q -> once[0,5] p) forbids five quiet "
    "seconds before q, as does !F(G[0,5] !p & F[5,5] q) from t = 5 s on.",
    rf"\b(historically|hist|H){_PREFIX}": f"{_PAST} Turn it round: G(q -> historically[0,5] p) "
    "is G(!p -> G[0,5] !q).",
    rf"\b(since|S){_PREFIX}": f"{_PAST} Start from the earlier event, and use U.",
    rf"\b(s_prev|prev|previous|Y|sY){_PREFIX}": f"{_PAST} Start a sample earlier, and write "
    "F[dt,dt] p for the later one, with your step for dt.",
    r"\b(rise|fall)(?=\s*\()": f"{_PAST} A rise at the next sample is !p & F[dt,dt] p, with your "
    "step for dt.",
    rf"\b(s_next|next|X|sX){_PREFIX}": "is not an operator here. Write F[dt,dt] p, with your step "
    "for dt.",
    rf"\b(unless|W){_PREFIX}": "is not an operator here. Write (p U[a,b] q) | G[0,b] p.",
    rf"\b(release|R){_PREFIX}": "is not an operator here. Write !(!p U[a,b] !q).",
    rf"(\biff{_PREFIX}|<->|<=>|↔)": "is not an operator here. Write (p -> q) & (q -> p).",
    rf"\b(xor){_PREFIX}": "is not an operator here. Write (p & !q) | (!p & q).",
    rf"\b(av_eventually|av_ev){_PREFIX}": "averages over its window, which no operator here does. "
    "The plain form is F[a,b] p.",
    rf"\b(somewhere|everywhere|reach|escape){_PREFIX}": "is spatial. Name each signal, and join "
    "them with | or &.",
    r"(\[\s*t\s*[-+][^\]]*\])": "shifts a signal in time. Write F[d,d](x > 0) for x[t+d] > 0. For "
    "the past, or to compare two instants, add the shifted column to the log.",
    r"(:=|(?<=\w)\s*=(?![=>])(?=\s*\(*\s*(?:alw|ev|globally|[FG]\b)))": "names a formula. Give "
    "only what follows it.",
}
# A title as it stands in a log: a path from its first slash, or a name with an index.
_COLUMN = re.compile(r"(?:^|(?<=[(&|<>=!\]]))\s*(/\w[\w/.]*)|\b(?![FGU]\[)([\w.]+\[\d+\][\w.]*)")


def advice(text: str, position: int) -> tuple[int, str] | None:
    """The place and the fix of a foreign form that explains a mistake at this position."""
    text = re.sub("`[^`]*`", lambda quoted: "_" * len(quoted[0]), text)
    # The parser stumbles on the form itself, or on the token after it.
    for pattern, fix in _ADVICE.items():
        for match in re.finditer(pattern, text):
            if match.start() <= position and not text[match.end() : position].strip():
                return match.start(), f"{match[1].strip()!r} {fix}"
    for match in _COLUMN.finditer(text):
        if match.start() <= position < match.end():
            name = match[1] or match[2]
            return match.end() - len(name), f"Put a column's name in backticks: `{name}`."
    return None
