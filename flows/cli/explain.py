"""`compound explain`: why capital moved between two runs."""

from typing import Annotated, Literal

import typer


def explain(
    old: Annotated[str, typer.Argument(help="The earlier run: a store or a config.")],
    new: Annotated[str, typer.Argument(help="The later one.")],
    by: Annotated[Literal["cell", "parameter"], typer.Option(help="What a row stands for.")] = "cell",
) -> None:
    """Split the change in the total's VaR and ES among the inputs that differ."""
    from ..explaining.api import Explanation, Side
    from ..explaining.rows import HEADER, table_rows
    from ..summary.layout import exact_percent, print_figures
    from ..terminal import note, say

    explanation = Explanation(Side.of(old), Side.of(new), by)
    frame = explanation.table(lambda done, total: None if done else note(f"Solving {total:,} models between the two"))
    job, dates = explanation.new.job, (explanation.old.date, explanation.new.date)
    title = f"The change in {job.name} at {exact_percent(explanation.level)}" + f", in {job.currency}" * bool(
        job.currency
    )
    title += ", from {} to {}".format(*dates) * all(dates)
    print_figures(title, ["input", *HEADER], *table_rows(frame, explanation.titles()))
    say("\n".join(explanation.remarks(frame)) if len(frame) else "The two models are the same.")
