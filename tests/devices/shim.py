"""Compiling shim.cpp, once for each version of it and of torch."""

import hashlib
import subprocess
import tempfile
from pathlib import Path

import torch

from tests.ranks import ROOT


def built():
    source, root = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent
    version = hashlib.sha256(source.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    library = ROOT / "build" / f"pretend-{version}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        flags = ["-O0", "-std=c++20", "-shared", "-fPIC", f"-I{root}/include", f"-L{root}/lib"]
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            subprocess.run(["g++", source, *flags, "-lc10", "-ltorch_cpu", "-o", f"{folder}/so"], check=True)
            Path(folder, "so").replace(library)
    return library
