import ast
import functools
import importlib.metadata
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
import yaml

import torchdec
from tests.ranks import ROOT
from torchdec.common.checks import import_extra

distributions = functools.cache(importlib.metadata.packages_distributions)
FRAMEWORKS = ("accelerate", "lightning", "transformers")  # each has a module, and an extra, of that name
SOURCES = sorted(path for path in (ROOT / "torchdec").rglob("*") if path.suffix in (".py", ".pyi"))


def test_the_wheel_holds_every_source_the_types_and_the_licence(tmp_path):
    shutil.copytree(ROOT / "torchdec", tmp_path / "torchdec", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True)
    names = set(
        zipfile.ZipFile(next(tmp_path.glob(f"dist/torchdec-{torchdec.__version__}-*.whl"))).namelist()
    )
    assert names >= {"torchdec/py.typed", *(str(path.relative_to(ROOT)) for path in SOURCES)}
    assert any(name.endswith("licenses/LICENSE") for name in names)


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == torchdec.__version__


@pytest.mark.parametrize("extra", [None, *FRAMEWORKS])
def test_every_import_is_declared(extra):
    def normal(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = set(map(normal, [*project["dependencies"], *project["optional-dependencies"].get(extra, ())]))
    sources = [path for path in SOURCES if (path.stem if path.stem in FRAMEWORKS else None) == extra]
    imported = set()
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.partition(".")[0])
    providers = distributions()
    foreign = imported - sys.stdlib_module_names - {"torchdec", "pyarrow"}  # read only after import_extra
    assert [name for name in foreign if not declared & set(map(normal, providers[name]))] == []


def test_only_the_network_imports_torch_distributed():
    users = {
        path.relative_to(ROOT).parts[1]
        for path in SOURCES
        if re.search(r"(import|from) torch\.distributed", path.read_text())
    }
    assert users == {"network"}


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install ".\[vision\]"'):
        import_extra("torchvision", "vision", "MNIST")


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_integration_names_its_extra(framework, monkeypatch):
    monkeypatch.setitem(sys.modules, framework, None)
    monkeypatch.delitem(sys.modules, f"torchdec.integrations.{framework}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install ".\[{framework}\]"'):
        importlib.import_module(f"torchdec.integrations.{framework}")
