import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from streamdpc_connectors.cli import main
from tests.situations import dated, pump


@pytest.fixture
def plant():
    X = dated(pump(np.random.default_rng(0), 3000), "1min").round(4).rename_axis("time")
    X.iloc[1000, 0] += 400
    X.iloc[1950:2100, 1] -= 3
    return X


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in an empty folder. A frame among its arguments becomes a file."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        words = []
        for i, argument in enumerate(arguments):
            if isinstance(argument, pd.DataFrame):
                argument.to_csv(f"in-{i}.csv")
                argument = f"in-{i}.csv"
            words.append(str(argument))
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.stderr
        if result.stdout.startswith("row,"):
            result.rows = pd.read_csv(io.StringIO(result.stdout))
        return result

    return run
