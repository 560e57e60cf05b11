"""--config: a file's settings become the defaults of a command's flags."""

from typing import Any

import click
from click.core import ParameterSource

# A file that names a live source is that source's, and so are these: a backtest leaves them alone.
_LIVE_SOURCE, _ITS_OWN = (
    {"url", "bootstrap_servers", "topic", "query"},
    ("state", "outbox", "output"),
)
_LISTS_OF_NAMES = ("ignore", "columns", "time_column")


def _flags(command: click.Command) -> dict[str, tuple[click.Parameter, bool]]:
    """Return each flag's parameter, and whether it is the one that says no."""
    return {
        flag[2:].replace("-", "_"): (parameter, flag in parameter.secondary_opts)
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
        if flag.startswith("--") and flag != "--config"
    }


def _load(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if not path:
        return
    from streamdpc_connectors.streams.config import COMMANDS, Config

    group: Any = context.find_root().command
    flags = {name: _flags(group.commands[name]) for name in COMMANDS if name in group.commands}
    name = str(context.command.name)
    try:
        config = Config(path)
        shared = config.shared({flag for own in flags.values() for flag in own})
        sections = {command: config.own(command, own) for command, own in flags.items()}
        context.meta["keys"] = config.keys()
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if shared.keys() & _LIVE_SOURCE and not flags[name].keys() & _LIVE_SOURCE:
        shared = {flag: value for flag, value in shared.items() if flag not in _ITS_OWN}
    context.default_map = {}
    for flag, value in (shared | sections[name]).items():
        if flag in flags[name]:
            parameter, says_no = flags[name][flag]
            try:
                value = _as_given(context, parameter, value)
            except click.BadParameter as error:
                raise click.UsageError(
                    f"{path}: {flag.replace('_', '-')}: {error.message}"
                ) from None
            context.default_map[str(parameter.name)] = not value if says_no else value


def _as_given(context: click.Context, parameter: Any, value: Any) -> Any:
    from streamdpc_connectors.streams.config import as_texts

    if parameter.is_flag:
        if not isinstance(value, bool):
            raise click.BadParameter("it must be true or false")
        return value
    texts = as_texts(value)
    if parameter.name in _LISTS_OF_NAMES and isinstance(value, list):
        texts = ['"{}"'.format(text.replace('"', '""')) for text in texts]
    if not parameter.multiple and isinstance(value, list | dict):
        raise click.BadParameter("it takes one value")
    given = texts if parameter.multiple else texts[0]
    parameter.type_cast_value(context, given)
    return given


def keys() -> dict[str, dict[str, Any]]:
    """Return the file's settings by pattern, but for those that a flag has beaten."""
    context = click.get_current_context()
    source = context.get_parameter_source
    return {
        pattern: {n: v for n, v in own.items() if source(n) != ParameterSource.COMMANDLINE}
        for pattern, own in context.meta.get("keys", {}).items()
    }


option = click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False),
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="A TOML file of flags, and of detector settings by key. A flag beats it.",
)
