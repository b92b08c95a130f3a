"""Each public name explains itself, and its examples run."""

import doctest
import inspect
import re

import pytest
import torch

import torchdec as td
from docs.generate import MEMBERS, RETURNED, members, public_objects
from torchdec.common.docstrings import explained, inherit_arguments

PUBLIC = public_objects()
MAIN = (
    "train compare load_model Network Replicas per_node evaluate save barycenter private_backward Monitor "
    "data.NodeLoader optim.Method optim.Gossip optim.FedAvg optim.APAPC optim.LBFGS estimators.Classifier"
)


def arguments(function):
    if function is td.optim.State:  # its base is written in C
        return {"variables"}
    return set(inspect.signature(function).parameters) - {"self"}


def attributes(doc):
    return explained(doc.replace("\nArgs:", "\n").replace("\nAttributes:", "\nArgs:"))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_explained_and_no_other(name):
    doc = inspect.getdoc(PUBLIC[name])
    entries = (attributes if name == "ot.BarycenterResult" else explained)(doc)
    assert set(entries) == arguments(PUBLIC[name])
    assert not [entry for entry in entries.values() if len(entry.partition(":")[2].split()) < 3]


@pytest.mark.parametrize("name", MEMBERS)
def test_each_public_member_is_explained(name):
    kind, (methods, fields) = (PUBLIC | RETURNED)[name], members(name)
    for key, method in methods.items():
        doc = inspect.getdoc(method)
        assert doc and doc != inspect.getdoc(getattr(torch.nn.Module, key, None)), key
        assert arguments(method) <= {*explained(doc), *re.findall(r"`(\w+)", doc)}, key
    doc = inspect.getdoc(kind) or ""
    for key in fields:
        own = hasattr(field := getattr(kind, key, None), "__get__") and inspect.getdoc(field)
        assert own or key in attributes(doc) or f"`{key}(" in doc, key


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in inspect.getdoc(value)])
def test_the_example_runs(name, in_empty_folder):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"torch": torch, "td": td}, name, None, 0
    )
    torch.manual_seed(0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_main_names_have_an_example():
    assert not [name for name in MAIN.split() if "\nExamples:\n    >>>" not in inspect.getdoc(PUBLIC[name])]


def test_arguments_come_from_the_nearest_class_that_wrote_them_in_the_constructors_order():
    def ours(doc, *bases, **body):
        return inherit_arguments(type("Ours", bases, {"__doc__": doc, "__module__": "torchdec.x", **body}))

    base = ours("Base.\n\nArgs:\n    a: far\n        away.\n    b: old.\n    unused: never.")
    plain, special = (
        ours("Plain.", base, __init__=lambda self, b: None),
        ours(".\n\nArgs:\n    b: new.", base),
    )
    doc = "Mine.\n\nArgs:\n    c, d: own.\n\nAttributes:\n    e: kept."
    mine = ours(doc, plain, special, __init__=lambda self, c, d, b, a: None)
    assert mine.__doc__ == doc.replace("own.", "own.\n    b: new.\n    a: far\n        away.")


def test_a_users_docstring_is_left_alone():
    class Mine(td.optim.Method):
        """Mine."""

    assert Mine.__doc__ == "Mine."
