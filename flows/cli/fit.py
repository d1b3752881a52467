"""`compound fit`: a config from a table of loss events."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def fit(
    losses: Annotated[Path, typer.Argument(help="A table of losses: CSV (also gzipped or zipped), xlsx or Parquet.")],
    out: Annotated[Path, _option("CONFIG", "The config to write: YAML, or JSON if the name ends so.")],
    amount: Annotated[str | None, _option("COL", "The column of amounts. Default: one without a rival.")] = None,
    date: Annotated[str | None, _option("COL", "The column of dates or years. Default: found likewise.")] = None,
    cell: Annotated[
        list[str] | None, _option("COL", "The column of cells. Repeat it to cross columns; 'none' pools all losses.")
    ] = None,
    event: Annotated[str | None, _option("COL", "Rows with one value here are one loss: their amounts add.")] = None,
    recovery: Annotated[str | None, _option("COL", "The column of recoveries, which are subtracted.")] = None,
    truncated_at: Annotated[
        str | None, _option("COL", "Each row's own threshold, below which it would not have been recorded.")
    ] = None,
    censored_at: Annotated[
        str | None, _option("COL", "Each row's limit. An amount at or above it is known only to have reached it.")
    ] = None,
    start: Annotated[str | None, _option("DATE", "The first year, month or day that was observed.")] = None,
    end: Annotated[str | None, _option("DATE", "The last year, month or day that was observed.")] = None,
    years: Annotated[float | None, _option("N", "The length of the period, for losses without dates.")] = None,
    inflation: Annotated[
        float | None, _option("RATE", "Bring amounts to the prices of the period's end, at a yearly rate such as 0.03.")
    ] = None,
    collection_threshold: Annotated[
        float | None, _option("X", "The amount from which losses were recorded. Default: each cell's least loss.")
    ] = None,
    frequency: Annotated[
        str | None, _option("FAMILY", "poisson or negative_binomial. Default: by a test of dispersion.")
    ] = None,
    severity: Annotated[
        str | None, _option("FAMILY", "lognormal, weibull, burr or gpd. Default: the best of these and the splices.")
    ] = None,
    threshold: Annotated[
        float | None, _option("X", "Splice a tail on above this amount. Default: a point chosen by rule.")
    ] = None,
    tail: Annotated[
        str | None, _option("FAMILY", "Splice on this tail: gpd (the default with --threshold), pareto or lognormal.")
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", min=0, help="Add N draws of the estimates, for an interval around capital.")
    ] = 0,
    plot: Annotated[Path | None, _option("FILE", "Draw tail quantiles and mean excess, as PNG, SVG or PDF.")] = None,
    skip_invalid: Annotated[
        bool, typer.Option("--skip-invalid", help="List and leave out the rows that are not losses.")
    ] = False,
    decimal: Annotated[str | None, _option("MARK", "point or comma, if the amounts leave it open.")] = None,
    date_order: Annotated[str | None, _option("ORDER", "dmy, mdy or ymd, if the dates leave it open.")] = None,
    encoding: Annotated[str | None, _option("NAME", "For a file that is not in Unicode or Windows-1252.")] = None,
    sheet: Annotated[str | None, _option("NAME", "For a workbook with several tables.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a config that has been edited.")] = False,
) -> None:
    """Fit frequencies and severities to loss events, and write a config."""
    from compound.errors import ModelError

    from ..fitting.api import fit_with
    from ..fitting.options import Options
    from ..fitting.result import evidence_of
    from ..fitting.summary import print_fit
    from ..terminal import note

    for target in filter(None, [out, plot]):
        if target.is_dir() or (target.exists() and losses.exists() and target.samefile(losses)):
            raise ModelError(f"{target} is {'a folder' if target.is_dir() else 'the file of losses'}; name a new file")
    check_cells = None
    if plot:
        from ..fitting.diagnostics import check_format, check_size

        check_format(plot)
        check_cells = partial(check_size, plot)
    options = Options(
        amount=amount,
        date=date,
        cell=cell,
        event=event,
        recovery=recovery,
        truncated_at=truncated_at,
        censored_at=censored_at,
        start=start,
        end=end,
        years=years,
        inflation=inflation,
        collection_threshold=collection_threshold,
        frequency=frequency,
        severity=severity,
        threshold=threshold,
        tail=tail,
        draws=draws,
        skip_invalid=skip_invalid,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
    )
    result = fit_with(losses, options, "{flag} {value!r}", check_cells)
    result.write(out, overwrite=overwrite)
    print_fit(evidence_of(result))
    for warning in result.warnings:
        note(f"Warning: {warning}")
    note(f"Wrote {out}. Next: compound run {out}")
    if plot:
        result.plot(plot)
        note(f"Drew {plot}.")
