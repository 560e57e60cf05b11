"""streamdpc prometheus"""

import sys
from contextlib import closing
from typing import Any

import click
from click import option

from streamdpc_connectors.cli import live, options
from streamdpc_connectors.cli.terminal import check_outputs, say, session

_METRICS_PORT = 9877
_QUERIES = options.Flags(
    option("--query", required=True, multiple=True, help="PromQL, or NAME=PromQL to name it."),
    option("--step", metavar="TIME", help="Between rows. [default: 1m]"),
    option("--since", metavar="TIME", help="How long ago to start, or a date. [default: 14d]"),
    option("--until", metavar="TIME", help="End there, as a backtest: a date, a time ago or now."),
    option("--key-label", metavar="LABEL", help="Make a stream for each of its values."),
    option(
        "--delay", metavar="TIME", help="Stay this far behind, for late scrapes. [default: 30s]"
    ),
    option("--max-series", type=click.IntRange(1), help="[default: 10000]"),
)


@click.command(short_help="Score Prometheus queries: the past, and then the present.")
@option("--url", default="http://localhost:9090", show_default=True)
@_QUERIES
@option("--username", help="With --password-file, or STREAMDPC_PROMETHEUS_PASSWORD.")
@option("--password-file", type=live.SECRET_FILE)
@option(
    "--token-file", type=live.SECRET_FILE, help="A bearer token. Or set STREAMDPC_PROMETHEUS_TOKEN."
)
@option("--ca-file", type=live.SECRET_FILE, help="The authority of the server's certificate.")
@option("--state", metavar="DIR", help="Carry on from this folder, and save to it.")
@option("--max-streams", type=click.IntRange(1), default=1000, show_default=True)
@options.OUTPUTS
@options.normal_until
@options.known
@options.fail_on
@live.FLAGS
def prometheus(
    url: str,
    username: str | None,
    password_file: str | None,
    token_file: str | None,
    ca_file: str | None,
    state: str | None,
    normal_until: str | None,
    known: str | None,
    fail_on: str | None,
    **flags: Any,
) -> None:
    """Score Prometheus queries. Without --until it goes on, and serves /metrics on port 9877."""
    wanted, asked = options.OUTPUTS.take(flags), _QUERIES.take(flags)
    paths = {name: path for name, path in wanted.items() if name != "form"}
    check_outputs([known, flags["history"]], **paths)
    is_live = "until" not in asked
    if is_live and (known or fail_on or wanted.keys() & {"plot", "report"}):
        raise click.UsageError(
            "--report, --plot, --known and --fail-on need an end: add --until now"
        )
    if is_live:
        flags["metrics_port"] = flags["metrics_port"] or _METRICS_PORT
    with session(timestamps=is_live):
        from streamdpc_connectors import Layout
        from streamdpc_connectors.files.known import Backtester, read_known
        from streamdpc_connectors.files.outputs import Outputs
        from streamdpc_connectors.prometheus.api import Api
        from streamdpc_connectors.prometheus.queries import Queries
        from streamdpc_connectors.prometheus.source import PrometheusSource

        password = live.secret("STREAMDPC_PROMETHEUS_PASSWORD", password_file)

        def token() -> str | None:  # read for each request, since Kubernetes renews such files
            return live.secret("STREAMDPC_PROMETHEUS_TOKEN", token_file)

        api, queries = Api(url, username, password, token, ca_file), Queries(**asked)
        parts = live.parts("Prometheus", state, Layout(key_field=queries.key_label), flags)
        source = PrometheusSource(api, queries, *parts, normal_until, "report" in wanted)
        with source.opened():
            listed = read_known(known, queries.key_label) if known else None
            backtester = Backtester(source.host, listed, known) if known else None
            with closing(
                Outputs(
                    ", ".join(queries.query),
                    backtester,
                    **wanted,
                    cleaned=source.host.wanted.cleaned,
                )
            ) as outputs:
                outputs.appends = source.resumes
                last = source.run(outputs.add, outputs.add_closed)
                for line in (
                    [] if is_live else outputs.finish(source.host, last, goes_on=bool(state))
                ):
                    say(line)
        if fail_on and outputs.summary.severities & {fail_on, "major"}:
            sys.exit(3)
