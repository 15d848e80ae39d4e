import json

import pytest
from typer.testing import CliRunner

from kerbwatch.cli.factors import app


@pytest.fixture
def factors():
    """Runs `kerbwatch factors`; with `--json`, the result has the parsed `document`."""

    def run(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        if "--json" in arguments:
            result.document = json.loads(result.stdout)
        return result

    return run
