"""streamdpc demo"""

import click

from streamdpc_connectors.cli.terminal import check_outputs, session


@click.command()
@click.option("--plot", metavar="FILE", default="streamdpc-demo.png", show_default=True)
def demo(plot: str) -> None:
    """Find the unusual days in five years of stock returns, which ship with river."""
    check_outputs("", plot=plot)
    with session():
        import numpy as np
        from river.datasets import SP500Stocks
        from river.stream import iter_csv

        from streamdpc import DPCDetector
        from streamdpc.plot import stream

        rows = [x for x, _ in iter_csv(SP500Stocks().path, drop=["next_day_return"])]
        stocks = [name for name in rows[0] if name != "date"]
        days = np.array([row["date"] for row in rows], "datetime64[D]")
        returns = np.array([[float(row[stock]) for stock in stocks] for row in rows])
        verdicts = DPCDetector(false_alarm_rate=0.01).process_many(returns, stocks)

        # A turbulent spell is a run of alarms, of which the highest stands for the rest.
        alarms = np.flatnonzero(verdicts.is_anomaly)
        spells = np.split(alarms, np.flatnonzero(np.diff(alarms) > 1) + 1)
        peaks = [spell[verdicts.score[spell].argmax()] for spell in spells]
        click.echo(f"{len(stocks)} stocks over {len(days)} trading days. These days stand out:\n")
        click.echo("day         score  stock  return  share of blame")
        for i in peaks:
            j = verdicts.contributions[i].argmax()
            click.echo(
                f"{days[i]}  {verdicts.score[i]:5.2f}  {stocks[j]:5}  {returns[i, j]:+5.1f}%"
                f"  {verdicts.contributions[i, j]:.0%}"
            )
        stream(verdicts, returns, days).savefig(plot, dpi=110)
        click.echo(f"\nThe picture is in {plot}")
