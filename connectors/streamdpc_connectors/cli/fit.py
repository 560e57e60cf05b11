"""streamdpc fit"""

from pathlib import Path
from typing import Any

import click

from streamdpc_connectors.cli import options
from streamdpc_connectors.cli.terminal import check_outputs, session

_MODEL = options.Flags(
    options.count_option("--n-components", "Number of factors. [default: 1]"),
    options.count_option("--n-lags", "Lags of each factor. [default: 5]"),
    click.option("--standardize", is_flag=True, help="Give each channel the same weight."),
    click.option(
        "--criterion",
        type=click.Choice(["noise", "loo", "aic", "bic", "bng", "gain"]),
        help="How auto chooses lags. [default: noise]",
    ),
    click.option("--max-lags", type=int, help="The most that auto tries. [default: 10]"),
    click.option("--max-components", type=int, help="The most that auto adds. [default: 5]"),
    click.option("--explained", type=float, help="Where auto stops adding. [default: 0.9]"),
    click.option("--min-gain", type=float, help="Where gain stops adding lags. [default: 0.01]"),
)


@click.command(short_help="Fit dynamic principal components to a whole file.")
@options.file_argument
@click.option("--robust/--no-robust", default=None, help="Fit S-DPC, not DPC.")
@click.option(
    "--differencing", type=click.Choice(["diff", "log"]), help="Fit changes or log returns."
)
@click.option("--outliers", metavar="FILE", help="Write the cells that S-DPC repairs, as CSV.")
@_MODEL
@click.option("--factors", metavar="FILE", help="Write the factors as CSV.")
@click.option("--reconstruction", metavar="FILE", help="Write the reconstruction as CSV.")
@click.option("--plots", metavar="FOLDER", help="Draw the fit into this folder.")
@options.strict
@options.FIELDS
@options.STREAMS
@options.FILE
def fit(
    file: tuple[str, ...],
    robust: bool | None,
    differencing: str | None,
    outliers: str | None,
    factors: str | None,
    reconstruction: str | None,
    plots: str | None,
    **flags: Any,
) -> None:
    """Fit dynamic principal components to the whole of FILE, and print a summary."""
    check_outputs(file, factors=factors, reconstruction=reconstruction, outliers=outliers)
    if outliers and robust is False:
        raise click.UsageError("--outliers needs the robust fit")
    with session():
        import numpy as np

        from streamdpc import DPC, SDPC
        from streamdpc_connectors.files.whole import WholeFile, write_outliers, write_table
        from streamdpc_connectors.streams.row_time import seconds_of

        with options.opened(file, flags) as feed:
            panel = WholeFile(feed.rows())
        if differencing:
            panel.difference(differencing)
        model = (SDPC if robust or outliers else DPC)(**_MODEL.take(flags)).fit(panel)
        click.echo(model.summary())
        if factors:
            names = [f"factor_{c}" for c in range(len(model.factors_))]
            write_table(factors, panel.times, names, model.factors_)
        if reconstruction:
            write_table(reconstruction, panel.times, panel.columns, model.reconstruct().T)
        if outliers and isinstance(model, SDPC):
            write_outliers(outliers, panel, model.weights_, model.reconstruct())
        if plots:
            from streamdpc import plot

            seconds = np.array([seconds_of(t, panel.day_first) for t in panel.times])
            if np.isfinite(seconds).all():
                panel.index = (1e6 * seconds).astype("datetime64[us]")
            figures = {
                "reconstruction": plot.reconstruction(model, panel),
                "factors": plot.factors(model, panel.index),
                "loadings": plot.loadings(model),
            }
            if isinstance(model, SDPC):
                figures["outliers"] = plot.outliers(model, panel.index)
            Path(plots).mkdir(parents=True, exist_ok=True)
            for name, figure in figures.items():
                figure.savefig(Path(plots, f"{name}.png"), dpi=110)
