import json
from typing import NamedTuple

import pytest
from typer.testing import CliRunner

from jaxid.cli import main


class Run(NamedTuple):
    code: int
    output: str
    result: dict | None


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`jaxid run` in this process, into `tmp_path / out`."""
    monkeypatch.setattr(main, "_cache_compilations", lambda: None)

    def invoke(config, *settings, out="out", flags=()):
        arguments = ["run", str(config), "--out", str(tmp_path / out), *flags]
        arguments += [word for setting in settings for word in ("--set", setting)]
        ran = CliRunner().invoke(main.app, arguments, catch_exceptions=False)
        path = tmp_path / out / "result.json"
        return Run(
            ran.exit_code, ran.output, json.loads(path.read_text()) if path.exists() else None
        )

    return invoke
