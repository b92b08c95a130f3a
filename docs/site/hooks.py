"""What MkDocs needs so that the same pages read well in the repository and on the site."""

import html
import os
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))

from docs.generate import RETURNED, members, public_objects  # noqa: E402
from docs.site.docstrings import identifier  # noqa: E402

# The site's pages that lie outside docs/.
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"} | {
    f"recipes/{path.stem}.md": path for path in sorted(ROOT.glob("recipes/*.py"))
}


def on_files(files, config):
    for uri, path in OUTSIDE.items():
        text = path.read_text()
        page = f"# recipes/{path.name}\n\n```py\n{text}```\n" if path.suffix == ".py" else text
        files.append(File.generated(config, uri, content=page))


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri
    markdown = re.sub(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])", lambda link: _moved(link[0], uri), markdown)
    return re.sub(r"^::: (\S+)$", lambda line: _public_names(line[1]), markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    """Typeset formulas as MathML, which browsers draw without a script."""

    def typeset(formula):
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)


def _moved(link, uri):
    """A link between files of the repository, as one between pages of the site."""
    page = ROOT / "docs" / uri
    target = (OUTSIDE.get(uri, page).parent / link).resolve()
    on_site = {path: ROOT / "docs" / name for name, path in OUTSIDE.items()}
    return Path(os.path.relpath(on_site.get(target, target), page.parent)).as_posix()


def _public_names(module):
    """An instruction to mkdocstrings for each public name of `module`, with its public members alone."""
    inside = {
        name: v for name, v in public_objects().items() if f"torchdec.{name}".rpartition(".")[0] == module
    }
    blocks = []
    for name, value in (RETURNED if module == "returned" else inside).items():
        label = name if name in RETURNED else name.rpartition(".")[2]
        first = next(other for other, same in (public_objects() | RETURNED).items() if same is value)
        if first != name:
            blocks.append(f"## `{label}`\n\nThe same as [`td.{first}`][{identifier(first)}].")
            continue
        methods, attributes = members(name)
        shown = [*methods, *(key for key in attributes if hasattr(getattr(value, key, None), "__get__"))]
        options = {
            "heading": label,
            "toc_label": label,
            "members": [] if name == "optim.EXTRA" else shown,  # its members are those of optim.Method
            "merge_init_into_class": name not in RETURNED,
        }
        blocks.append(f"::: {identifier(name)}\n    options: {options}")
    return "\n\n".join(blocks)
