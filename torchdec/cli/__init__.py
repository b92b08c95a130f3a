"""The command line: argument parsing and printing only. Commands import torch when they run."""

import warnings
from typing import Annotated

import typer

from torchdec import __version__
from torchdec.cli import barycenter, console, doctor, inspection, predict, training

app = typer.Typer(
    help="Decentralized and federated training, simulated or under torchrun.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    training.run,
    training.compare,
    predict.predict,
    barycenter.barycenter,
    inspection.graph,
    inspection.methods,
    doctor.doctor,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"torchdec {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Options that come before any command."""


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {console.plain(message)}\n"
    app(prog_name="torchdec")
