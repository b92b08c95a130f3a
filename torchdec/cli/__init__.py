"""The command line: argument parsing and printing only. Commands import torch when they run."""

import typer

from torchdec.cli import barycenter, doctor, inspection, predict, training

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


def main() -> None:
    app(prog_name="torchdec")
