import resource

import psutil
import pytest

from torchdec.common import limits


@pytest.mark.parametrize(("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_memory_is_what_the_process_limit_leaves(monkeypatch, kind, used):
    cap = getattr(psutil.Process().memory_info(), used) + 300_000_000
    monkeypatch.setattr(resource, "getrlimit", lambda k: (cap if k == kind else resource.RLIM_INFINITY,) * 2)
    limits.fits_memory(2e8, "this", "shrink it")
    with pytest.raises(ValueError, match=r"0\.4 GB, and this process can have 0\.3 GB: shrink it"):
        limits.fits_memory(4e8, "this", "shrink it")
