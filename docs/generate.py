"""Lists the public names, and rewrites the files that follow from the code: `make docs`."""

import importlib
import inspect
import re
from itertools import groupby
from pathlib import Path

import torchdec as td
from torchdec.network.transport import Transport
from torchdec.optim.row import GRAPHS
from torchdec.optim.table import METHODS
from torchdec.run.api import Result
from torchdec.run.config import Config
from torchdec.run.trained import Model
from torchdec.topology.spectrum import Spectrum

ROOT = Path(__file__).parents[1]
MARK = "<!-- The rest is written by `make docs`. -->"
PACKAGES = ("data", "nn", "optim", "oracles", "ot", "problems", "prox")
MODULES = ("estimators", "integrations.accelerate", "integrations.lightning", "integrations.transformers")

# The methods and attributes that a release keeps, beside a class's constructor, its call and torch's own.
MEMBERS = {
    "Network": "mix laplacian consensus average total gather replicate averaged averaging state_dict "
    "load_state_dict nodes local_nodes node_ids spectrum rounds bytes_sent collectives transport alive",
    "Network.spectrum": "lambda_max lambda_min chi gap",
    "Network.transport": "rank ranks",
    "Constraint": "project",
    "Replicas": "forward average module vectorized",
    "Monitor": "log histogram image close",
    "Result": "summary history notes model folder",
    "Model": "predict predict_proba decision_function name classes state",
    "data.NodeLoader": "draw state_dict load_state_dict shards steps weights epsilon",
    "nn.WassersteinBarycenter": "forward",
    "optim.Method": "step advance solution restart state_dict load_state_dict _start _iterate _answer "
    "net steps _lr _prox",
    "optim.EXTRA": "step solution restart state_dict load_state_dict",
    "optim.ACSA": "finished batch_size",
    "optim.Sliding": "finished planned_steps",
    "optim.AccVREXTRA": "sample_gradients",
    "optim.SPAG": "on_server",
    "optim.Gossip": "period until",
    "optim.FedAvg": "active_nodes server_optimizer epsilon",
    "optim.Scaffold": "active_nodes",
    "oracles.TwoPoint": "backward state_dict load_state_dict function_values relative_variance",
    "oracles.Conjugate": "backward",
    "oracles.RidgeConjugate": "backward draw variance",
    "oracles.SampledConjugate": "backward",
    "oracles.Regularization": "backward",
    "oracles.ConvexityShift": "backward smoothness strong_convexity",
    "oracles.ConstantBatch": "for_accuracy",
    "oracles.LinearBatch": "for_accuracy",
    "ot.BarycenterResult": "barycenter converged error rounds",
    "ot.StreamingBarycenter": "update",
    "problems.Logistic": "groups backward losses measure export x smoothness strong_convexity similarity "
    "variance",
    "prox.Prox": "__call__ value",
    "estimators.Classifier": "fit predict predict_proba decision_function classes_ result_ n_iter_",
    "integrations.lightning.GossipStrategy": "net",
    "integrations.lightning.FabricGossipStrategy": "net",
    "integrations.transformers.GossipTrainer": "net",
    "estimators.Regressor": "fit predict result_ n_iter_",
}
# Classes that a user meets, and never builds.
RETURNED = {"Result": Result, "Model": Model, "Network.spectrum": Spectrum, "Network.transport": Transport}


def public_objects():
    """Each public function and class under its shortest name."""
    objects = {name: getattr(td, name) for name in td.__all__ if name not in PACKAGES}
    for package in (*PACKAGES, *MODULES):
        module = importlib.import_module(f"torchdec.{package}")
        objects |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return objects


def signature(function):
    """Names, kinds and defaults of the arguments."""
    if function is td.optim.State:  # its base is written in C
        return "(**variables)"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(name):
    """The pinned methods of a class by name, and the names of its pinned attributes."""
    kind, methods, attributes = (public_objects() | RETURNED)[name], {}, []
    for member in MEMBERS.get(name, "").split():
        if inspect.isroutine(value := getattr(kind, member, None)) and callable(value):
            methods[member] = value
            continue
        sources = "".join(inspect.getsource(base) for base in kind.__mro__ if "torchdec" in base.__module__)
        if not (hasattr(kind, member) or re.search(rf"self\.{member}\b|\n    {member}: ", sources)):
            raise AttributeError(f"{name} has lost its public attribute {member}")
        attributes.append(member)
    return methods, attributes


def public_signatures():
    calls = {name: signature(value) for name, value in public_objects().items()}
    for owner in MEMBERS:
        calls |= {f"{owner}.{name}": signature(method) for name, method in members(owner)[0].items()}
    return calls


def public_attributes():
    return sorted(f"{owner}.{name}" for owner in MEMBERS for name in members(owner)[1])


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
    for name, write in {"methods": method_list, "runs": config_keys}.items():
        path = ROOT / "docs" / f"{name}.md"
        files[path] = f"{path.read_text().partition(MARK)[0]}{MARK}\n\n{write()}\n"
    return files


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text)
