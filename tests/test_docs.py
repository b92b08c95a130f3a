"""Every snippet that can run on one host runs; the others are fenced as `py` or `console`."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from benchmarks.all import PAGE as BENCHMARKS
from docs.draw import PICTURES
from docs.generate import generated_files, public_objects
from tests.commands import invoke
from tests.ranks import ROOT, torchrun

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page, languages="python|sh|toml"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets_run(page, in_empty_folder):
    for folder in ("data", "configs"):
        shutil.copytree(ROOT / folder, folder)
    namespace = {"__name__": "__main__"}
    for language, code in snippets(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        if language == "toml":
            Path("snippet.toml").write_text(code)
            code = "torchdec run snippet.toml --steps 2"
        for line in code.replace("\\\n", " ").splitlines():
            if words := shlex.split(line, comments=True):
                assert words[0] == "torchdec", f"fence {line!r} as console, since it is not run"
                done = invoke(*words[1:])
                assert done.exit_code == 0, f"{line}\n{done.output}"


def test_the_tutorial_prints_what_it_shows_alone_and_under_torchrun(in_empty_folder, capsys):
    page = ROOT / "docs" / "tutorial.md"
    script, shown = ("".join(text for _, text in snippets(page, kind)) for kind in ("python", "text"))
    shutil.copytree(ROOT / "data", "data")
    Path("tutorial.py").write_text(script)
    runpy.run_path("tutorial.py")
    assert capsys.readouterr().out == shown
    done = torchrun(2, "tutorial.py", cwd=".")
    assert done.returncode == 0, done.stderr
    assert {done.stdout.count(line) for line in shown.splitlines()} == {2}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor.startswith("torchdec."):
            assert anchor.removeprefix("torchdec.") in public_objects()
        elif anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_gallery_shows_every_recipe_and_each_picture_can_be_drawn_again():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    recipes = {path.stem for path in (ROOT / "recipes").glob("*.py")}
    assert set(re.findall(r"\(pictures/(\w+)\.png\)", gallery)) == recipes
    assert {path.stem for path in (ROOT / "docs" / "pictures").iterdir()} == set(PICTURES)


def test_every_benchmark_is_on_the_page():
    scripts = {path.stem for path in (ROOT / "benchmarks").glob("[a-z]*.py")} - {"all", "common"}
    assert (
        set(re.findall(r"^`python -m benchmarks\.(\w+)`$", BENCHMARKS.read_text(), re.MULTILINE)) == scripts
    )


def test_generated_files_are_current():
    stale = [path.name for path, text in generated_files().items() if path.read_text() != text]
    assert not stale, "run `make docs`"
