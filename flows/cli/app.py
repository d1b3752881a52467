"""The command `compound`. Each command is a module beside this one, registered here."""

import gc
from typing import Annotated

import typer

from ..terminal import say, tidy_output
from . import check, compare, explain, fit, init, report, run, schedule, show
from .exits import exit_statuses, leave_now

# At Python's default, a tenth of a short run goes on searching freshly imported modules for garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Value at risk and expected shortfall of compound losses, with error estimates and no tuning.",
    epilog="Exit status: 0 done; 1 failed; 2 bad input; 3 done, but some points failed or missed their tolerance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        import compound

        say(f"compound {compound.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version, and exit.")
    ] = False,
) -> None:
    pass


app.command()(init.init)
app.command()(run.run)
app.command()(check.check)
app.command()(compare.compare)
app.command()(show.show)
app.command()(explain.explain)
app.command()(schedule.schedule)
app.command()(fit.fit)
app.command()(report.report)


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    tidy_output()
    try:
        with exit_statuses():
            app(prog_name="compound")
    except SystemExit as stop:
        if stop.code and isinstance(stop.code, int):
            from cluster.running.deadline import any_left_behind

            if any_left_behind():
                leave_now(stop.code)
        raise
    finally:
        gc.freeze()  # spares the interpreter a last search for garbage
