"""The `stlt-gym` command."""

import sys
import warnings
from collections.abc import Sequence

import typer

from stlt_gym.errors import StltError
from stlt_gym.files.text import InputNotice

from .explain import explain
from .fit import fit
from .learn import compare, train
from .monitor import monitor
from .run import list_missions, run
from .shared import MISTAKE
from .warm import warm

app = typer.Typer(
    help="Missions in signal temporal logic: fly, explain, monitor, fit, train and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(list_missions)
for _command in (run, explain, monitor, fit, train, compare, warm):
    app.command()(_command)


def main(arguments: Sequence[str] | None = None) -> None:
    """A user's mistake ends in a message and status 2, never a traceback."""
    for stream in (sys.stdout, sys.stderr):  # a name must not crash a narrow code page
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputNotice)
        warnings.showwarning = lambda message, *_, **__: print(
            f"Notice: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="stlt-gym")
        except (StltError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(MISTAKE)
