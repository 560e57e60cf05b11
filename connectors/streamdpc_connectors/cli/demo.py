"""streamdpc demo"""

from dataclasses import replace

import click

from streamdpc_connectors.cli.terminal import check_outputs, session


@click.command(short_help="Score some stock prices, or write a sample file.")
@click.option("--plot", metavar="FILE", default="streamdpc-demo.png", show_default=True)
@click.option("--report", metavar="FILE.html", help="Write a report too.")
@click.option("--sample", metavar="FILE.csv", help="Only write a simulated pump's readings.")
def demo(plot: str, report: str | None, sample: str | None) -> None:
    """Find the unusual days in five years of stock returns, which ship with river."""
    if sample:
        from streamdpc_connectors.cli.sample import write_sample

        with session():
            write_sample(sample)
        return
    check_outputs([], plot=plot, report=report)
    with session():
        import numpy as np
        from river.datasets import SP500Stocks
        from river.stream import iter_csv

        from streamdpc import DPCDetector
        from streamdpc.hosting import process, seasons_of
        from streamdpc.plot import stream

        rows = [x for x, _ in iter_csv(SP500Stocks().path, drop=["next_day_return"])]
        stocks = [name for name in rows[0] if name != "date"]
        days = np.array([row["date"] for row in rows], "datetime64[D]")
        returns = np.array([[float(row[stock]) for stock in stocks] for row in rows])
        prices = 100 * np.cumprod(1 + returns / 100, axis=0)
        detector = DPCDetector(differencing="log", false_alarm_rate=0.01, incident_gap=3)
        seconds = days.astype("datetime64[s]").astype(float)
        verdicts = process(detector, prices, stocks, seconds, days.astype(str), in_full=True)

        click.echo(f"{len(stocks)} stocks over {len(days)} trading days. These days stand out:\n")
        click.echo("day         score  reason  stock  return")
        for i in np.flatnonzero(verdicts.is_anomaly):
            j, reason = verdicts.contributions[i].argmax(), verdicts.reason[i]
            who, move = (
                ("all", returns[i].mean()) if reason == "common" else (stocks[j], returns[i, j])
            )
            click.echo(f"{days[i]}  {verdicts.score[i]:5.2f}  {reason:6}  {who:5}  {move:+5.1f}%")
        shares = verdicts.contributions * verdicts.is_anomaly[:, None]
        stream(replace(verdicts, contributions=shares), returns, days).savefig(plot, dpi=110)
        click.echo(f"\nThe picture is in {plot}")
        if report:
            from streamdpc.report import Report

            page = Report("Ten stocks, 2013 to 2018")
            page.add(None, verdicts, prices, seconds)
            last = [incident for incident in verdicts.incidents if incident.state == "open"]
            page.save(report, last, {None: seasons_of(detector)})
            click.echo(f"The report is in {report}")
