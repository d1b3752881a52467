"""The command `compound`. Each command is a module of `flows.commands`, registered here."""

import typer

from flows.commands import check, fit
from flows.exits import exit_statuses

app = typer.Typer(
    help="Value at risk and expected shortfall of compound losses, with error estimates and no tuning.",
    epilog="Exit status: 0 done; 1 failed; 2 bad input; 3 done, but some points failed or missed their tolerance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command()(check.check)
app.command()(fit.fit)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    with exit_statuses():
        app(prog_name="compound")
