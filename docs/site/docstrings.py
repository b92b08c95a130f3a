"""Hands mkdocstrings the docstrings that `help()` shows, with their inherited and shared parts."""

import inspect
import re

import griffe

from docs.generate import RETURNED, members, public_objects


def identifier(name):
    kind = RETURNED.get(name)
    return f"{kind.__module__}.{kind.__name__}" if kind else f"torchdec.{name}"


class AsInPython(griffe.Extension):
    def on_package(self, *, pkg, loader, **_):
        for name, value in (public_objects() | RETURNED).items():
            found = loader.modules_collection[f"{value.__module__}.{value.__name__}"]
            methods, attributes = members(name)
            _describe(found, value, loader)
            for member in (*methods, *attributes):
                if hasattr(getattr(value, member, None), "__get__") and member in found.all_members:
                    _describe(found.all_members[member], getattr(value, member), loader)


def _describe(found, value, loader):
    found = found.final_target if found.is_alias else found
    text = _as_markdown(inspect.getdoc(value) or "")
    found.docstring = griffe.Docstring(
        text, parent=found, parser=loader.docstring_parser, parser_options=loader.docstring_options
    )


def _as_markdown(text):
    """Keep plain formulas such as <x, y> and z* from being read as markup, outside code."""
    paragraphs, in_examples = [], False
    for paragraph in text.split("\n\n"):
        in_examples |= paragraph.startswith("Examples:")
        if not (in_examples or paragraph.startswith("    ")):
            escapes = {"<": "&lt;", "*": "&#42;"}
            paragraph = re.sub(r"`[^`]*`|[<*]", lambda m, e=escapes: e.get(m[0], m[0]), paragraph)
            # "x, y: ..." describes both, where griffe would take y for the type of x
            paragraph = re.sub(r"(?m)^    \w+(, \w+)+:", lambda m: m[0].replace(", ", ",\xa0"), paragraph)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)
