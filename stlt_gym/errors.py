"""The errors raised for users' mistakes, and the wording they share."""

import difflib
from collections.abc import Iterable


class StltError(ValueError):
    """Bad input, or a request that cannot be met. The message names the place and the fix."""


class FormulaError(StltError):
    """A formula or an expression cannot be read or evaluated."""


class MissionError(StltError):
    """A mission is malformed, or beyond a limit."""


class TraceError(StltError):
    """Signals or a recorded trace cannot be judged."""


class OptionError(StltError, TypeError):
    """An unknown keyword argument. TorchRL tries some, and looks for Python's own words."""


class PlanError(StltError):
    """A controller cannot fly the mission from this start.

    `impossible` is true when no controller could, and false when this one found no way.
    """

    def __init__(self, message: "str | PlanError", impossible: bool = False) -> None:
        super().__init__(str(message))
        # Gymnasium's AsyncVectorEnv raises a worker's error again as `type(error)(error)`.
        self.impossible: bool = impossible or getattr(message, "impossible", False)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return (
        f"Choose from: {', '.join(map(str, list(names.values())[:30]))}."
        if names
        else "None is defined."
    )


def _unknown(kind: str, name: object, known: Iterable[object]) -> str:
    return f"Unknown {kind} {name!r}. {suggest(name, known)}"


def check_option(name: str, value: object, known: Iterable[object]) -> None:
    """Refuse a value that is not one of an option's choices."""
    choices = list(known)
    if value not in choices:
        raise StltError(_unknown(name, value, choices))


def refuse_unknown(kind: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse the first of the given names that is not known."""
    choices = list(known)
    for name in given:
        check_option(kind, name, choices)


def refuse_keywords(kind: str, given: Iterable[str], known: Iterable[str]) -> None:
    """The same, for what a function took in `**unknown`."""
    for name in given:
        raise OptionError(f"{_unknown(kind, name, known)} (unexpected keyword argument {name!r})")


def missing_extra(extra: str, purpose: str) -> StltError:
    """The error for an optional dependency that is not installed."""
    return StltError(
        f"{purpose} needs the {extra!r} extra. In the stlt-gym checkout, run: "
        f'pip install -c constraints.txt ".[{extra}]"'
    )
