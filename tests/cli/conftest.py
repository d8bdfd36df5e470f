import warnings

import jax
import pandas as pd
import pytest
from helpers import regression

from jaxagd._cli.main import main

X, Y = regression(0)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command, and returns its exit code, output and errors."""
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # The tests' settings must stay.
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    pd.DataFrame(X, columns=["=1+1", "$x", *"abcd"]).assign(flat=0.1, y=Y).to_csv(
        "table.csv", index=False
    )

    def run(command, *paths):
        try:
            code = main([*command.split(), *map(str, paths)])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
