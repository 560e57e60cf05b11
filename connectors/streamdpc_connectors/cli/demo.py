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
        prices = np.cumprod(1 + returns / 100, axis=0)
        detector = DPCDetector(differencing="log", false_alarm_rate=0.01)
        verdicts = detector.process_many(prices, stocks)

        click.echo(f"{len(stocks)} stocks over {len(days)} trading days. These days stand out:\n")
        click.echo("day         score  reason  stock  return")
        for i in np.flatnonzero(verdicts.is_anomaly):
            j, reason = verdicts.contributions[i].argmax(), verdicts.reason[i]
            who, move = (
                ("all", returns[i].mean()) if reason == "common" else (stocks[j], returns[i, j])
            )
            click.echo(f"{days[i]}  {verdicts.score[i]:5.2f}  {reason:6}  {who:5}  {move:+5.1f}%")
        stream(verdicts, returns, days).savefig(plot, dpi=110)
        click.echo(f"\nThe picture is in {plot}")
