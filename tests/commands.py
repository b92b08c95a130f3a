"""The command line, run in this process."""

import json

import pytest
from typer.testing import CliRunner

from torchdec.cli import app


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def result_of(*arguments):
    """The JSON of a command that must succeed, and print nothing else on standard output."""
    done = invoke(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments, status=2):
    """The one message of a command that must fail."""
    done = invoke(*arguments)
    assert done.exit_code == status, done.output
    messages = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert len(messages) == 1 and "Traceback" not in done.output, done.output
    return messages[0]


def assert_same_result(actual, expected, rel=0.0):
    """Two results of `run` agree, but for the time that they took."""
    assert actual.keys() == expected.keys()
    for key in expected.keys() - {"seconds"}:
        inexact = isinstance(expected[key], float)
        assert actual[key] == (pytest.approx(expected[key], rel=rel, abs=0) if inexact else expected[key]), (
            key
        )
