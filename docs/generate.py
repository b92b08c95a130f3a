"""Rewrites what follows from the code: `make docs`. A test checks that it has been run."""

import inspect
import re
from itertools import groupby
from pathlib import Path

import torchdec as td
from torchdec.optim.row import GRAPHS
from torchdec.optim.table import METHODS
from torchdec.run.config import Config

ROOT = Path(__file__).parents[1]
MARK = "<!-- The rest is written by `make docs`. -->"
PACKAGES = ("data", "nn", "optim", "oracles", "ot", "problems", "prox")

# The methods that a release keeps, where a class has more than its constructor, its call and torch's own.
MEMBERS = {
    "Network": "mix laplacian consensus average gather replicate averaged state_dict load_state_dict",
    "Constraint": "project",
    "Replicas": "forward average",
    "Monitor": "log image close",
    "data.NodeLoader": "draw state_dict load_state_dict",
    "nn.WassersteinBarycenter": "forward",
    "oracles.TwoPoint": "backward",
    "oracles.Conjugate": "backward",
    "optim.EXTRA": "step solution restart state_dict load_state_dict",
    "problems.Logistic": "groups backward losses measure export",
}


def public_objects():
    """Each public function and class under its shortest name."""
    objects = {name: getattr(td, name) for name in td.__all__ if name not in PACKAGES}
    for package in PACKAGES:
        module = getattr(td, package)
        objects |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return objects


def signature(function):
    """Names, kinds and defaults of the arguments."""
    if function is td.optim.State:  # its base is written in C
        return "(**variables)"
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def public_signatures():
    objects = public_objects()
    calls = {name: signature(value) for name, value in objects.items()}
    for owner, names in MEMBERS.items():
        calls |= {f"{owner}.{name}": signature(getattr(objects[owner], name)) for name in names.split()}
    return calls


def api_reference():
    lines, seen = [], {}
    for name, value in public_objects().items():
        if (first := seen.setdefault(value, name)) != name:
            lines += [f"## `td.{name}`", f"The same as `td.{first}`."]
            continue
        lines += [f"## `td.{name}`", _block(f"td.{name}{signature(value)}", value)]
        for member in MEMBERS.get(name, "").split():
            method = getattr(value, member)
            lines.append(_block(f".{member}{signature(method)}", method))
    return "\n\n".join(lines)


def method_list():
    lines = []
    for family, rows in groupby(METHODS, key=lambda row: row.family):
        lines += [f"\n### {family.replace('_', ' ').capitalize()}\n"]
        lines += ["| method | when | oracle | graphs | convexity | talks to | source |", "|---" * 7 + "|"]
        for row in rows:
            names = ", ".join(f"`{name}`" for name in (row.name, *row.aliases))
            cells = names, row.use, row.oracle, row.graphs, row.convexity, row.reach, row.source
            lines.append(f"| {' | '.join(cells)} |")
    kinds = "\n".join(f"- **{name}**: {meaning}" for name, meaning in GRAPHS.items())
    return f"The column *graphs* says what a method accepts:\n\n{kinds}\n" + "\n".join(lines)


def config_keys():
    lines = ["| key | default | meaning |", "|---|---|---|"]
    for name, field in Config.model_fields.items():
        default = "" if field.default in (None, [], {}) else f"`{str(field.default).lower()}`"
        lines.append(f"| `{name}` | {default} | {field.description.replace('|', '&#124;')} |")
    return "\n".join(lines)


def optim_stub():
    """For editors and type checkers, since `td.optim` loads its classes from the table."""
    rows = sorted(METHODS, key=lambda row: (row.module, not row.name.isupper(), row.name))
    imports = [f"from .{row.module} import {row.name} as {row.name}" for row in rows]
    aliases = [f"{alias} = {row.name}" for row in rows for alias in row.aliases]
    imports += ["from .base import Method as Method", "from .stateful import State as State"]
    imports.sort(key=lambda line: line.split()[1])
    return "\n".join(["# Written by `make docs` from the table of methods.", *imports, "", *aliases, ""])


def generated_files():
    files = {ROOT / "torchdec/optim/__init__.pyi": optim_stub()}
    for name, write in {"api": api_reference, "methods": method_list, "runs": config_keys}.items():
        path = ROOT / "docs" / f"{name}.md"
        files[path] = f"{path.read_text().partition(MARK)[0]}{MARK}\n\n{write()}\n"
    return files


def _block(call, value):
    text = re.sub(r"\n{3,}", "\n\n", inspect.cleandoc(value.__doc__ or ""))
    return f"```text\n{call}\n\n{text}".rstrip() + "\n```"


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text)
