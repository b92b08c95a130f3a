"""The command `doctor`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from torchdec.cli import console
from torchdec.run.progress import speaks


def doctor(
    out: Annotated[Path, typer.Option(help="The folder that a run would write to.")] = Path("runs"),
    timeout: Annotated[float, typer.Option(help="Seconds to wait for a peer.")] = 30.0,
    json: console.JsonFlag = False,
) -> None:
    """Say what this machine has, or under torchrun this job, and how to mend what is wrong."""
    from torchdec.run.doctor import examine

    with console.checking_input():
        findings = examine(out, timeout)
    wrong = [finding for finding in findings if finding.wrong]
    if json:
        console.print_json({"version": 1, "ok": not wrong, "findings": list(map(asdict, findings))})
    else:
        lines: list[tuple[str, object]] = []
        for finding in findings:
            lines.append((finding.name, finding.found))
            lines += [("  remedy" if finding.wrong else "  note", finding.advice)] * bool(finding.advice)
        console.print_facts(lines)
    if wrong and not speaks():  # rank 0 may be out of reach, and must not be ended before it has spoken
        console.fail(f"{wrong[0].name}: {wrong[0].found}: {wrong[0].advice}", console.FAILURE)
    if wrong:
        raise typer.Exit(console.FAILURE)
