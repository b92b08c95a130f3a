import json
from dataclasses import asdict
from unittest import mock

import pytest
import torch

from tests.commands import invoke
from torchdec.network import process_group
from torchdec.run import doctor


def findings(*arguments):
    done = invoke("doctor", "--json", *arguments)
    return done.exit_code, {each["name"]: each for each in json.loads(done.stdout)["findings"]}


def test_alone_it_describes_the_machine_and_leaves_nothing_behind(tmp_path):
    status, found = findings("--out", tmp_path / "new" / "folder")
    assert status == 0 and not list(tmp_path.iterdir())
    assert list(found) == ["versions", "optional", "devices", "interface", "ranks", "backend", "output"]
    assert f"torch {torch.__version__}" in found["versions"]["found"] and "gloo" in found["backend"]["found"]


def test_a_folder_that_cannot_be_written_fails_with_the_remedy(tmp_path):
    (tmp_path / "file").touch()
    done = invoke("doctor", "--out", tmp_path / "file" / "runs")
    assert done.exit_code == 1 and "remedy" in done.stdout and "name another folder" in done.stdout


def test_an_interface_that_does_not_exist_is_named_beside_those_that_do(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "absent0")
    status, found = findings()
    assert status == 1 and "set GLOO_SOCKET_IFNAME to one of" in found["interface"]["advice"]


def test_ranks_that_cannot_meet_still_get_a_report():
    with mock.patch.object(process_group, "start", side_effect=ConnectionError("set GLOO_SOCKET_IFNAME")):
        status, found = findings()
    assert status == 1 and found["ranks"]["wrong"] and "versions" in found


@pytest.mark.parametrize(
    ("change", "name", "advice"),
    [
        ({"versions": "torchdec 9"}, "versions", "install the same"),
        ({"threads": 999}, "devices", "OMP_NUM_THREADS=1"),
    ],
)
def test_ranks_that_do_not_suit_each_other_are_told(change, name, advice):
    own = doctor._own_facts()
    found = {each.name: asdict(each) for each in doctor._machines([own, own | change])}
    assert advice in found[name]["advice"]
