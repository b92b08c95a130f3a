import csv
import json

import numpy as np
import pytest
import torch
from PIL import Image

from tests.commands import invoke, refusal, result_of
from tests.ot.cases import distance, pot, random_problem, reference


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(folder="out"):
    return torch.from_numpy(np.load(f"{folder}/barycenter.npy"))


def test_with_no_arguments_it_averages_digits(tmp_path):
    done = invoke("barycenter")
    (folder,) = (tmp_path / "runs").iterdir()
    assert done.exit_code == 0
    assert "converged to 1e-06" in done.stdout
    assert distance(written(folder).flatten(), reference("threes")) < 1e-5
    assert Image.open(folder / "barycenter.png").size == (8, 8)
    assert Image.open(folder / "overview.png").width > 1000


def test_a_table_with_weights_and_a_cost_over_a_network():
    q, _, cost = random_problem(3)
    np.savetxt("h.csv", q, delimiter=",")
    np.save("cost.npy", cost)
    flags = "--weights", "1,2,5", "--cost", "cost.npy", "--reg", 0.1, "--nodes", 2, "--tol", 1e-9
    result = result_of("barycenter", "h.csv", *flags, "--out", "out")
    assert (result["converged"], result["nodes"], result["shape"]) == (True, 2, [5])
    assert result["bytes_sent"] == result["rounds"] * 2 * 5 * 8
    assert distance(written(), pot(q, cost, 0.1, torch.tensor([1, 2, 5]).double())) < 1e-7


def test_a_table_gives_a_table_whose_names_stay_text(tmp_path):
    (tmp_path / "h.csv").write_text("town,=low,$\\mid{$,high\n$\\bad{$,1,0,0\n_b,0,0,1\n")
    result_of("barycenter", "h.csv", "--out", "out")
    header, *rows = csv.reader((tmp_path / "out" / "barycenter.csv").read_text().splitlines())
    assert [header[0], *(name for name, _ in rows)] == ["bin", "'=low", "$\\mid{$", "high"]
    assert [float(mass) for _, mass in rows] == written().tolist() and written().argmax() == 1


def test_mass_moves_between_two_drawings_whose_names_stay_text():
    for name, column in (("$\\bad{$.png", 3), ("[red]右.png", 11)):
        drawing = Image.new("L", (15, 5), 255)
        drawing.putpixel((column, 2), 0)
        drawing.save(name)
    result_of("barycenter", ".", "--invert", "--out", "out")
    assert divmod(int(written().argmax()), 15) == (2, 7)
    assert Image.open("out/barycenter.png").getpixel((7, 2)) == 0


def test_non_convergence_is_reported_and_results_are_replaced_on_request_only():
    done = invoke("barycenter", "--rounds", 3, "--out", "out", "--json")
    assert json.loads(done.stdout)["converged"] is False
    assert "NOT converged" in done.stderr
    first = written()
    assert "--overwrite" in refusal("barycenter", "--out", "out")
    refusal("barycenter", "--out", "out", "--overwrite", "--reg", 0)
    assert torch.equal(written(), first)
    assert result_of("barycenter", "--out", "out", "--overwrite")["converged"]
    assert not torch.equal(written(), first)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("missing.png", "does not exist"),
        (".", "holds no image"),
        ("--reg -1", "above 0"),
        ("--tol -1", "--tol"),
        ("--weights 1,2", "2 numbers for 20"),
        ("--weights a", "write numbers"),
        ("--shape 8by8", "28x28"),
        ("--invert", "need files"),
        ("--nodes 21", "20 histograms for 21 nodes"),
        ("--graph directed-ring", "undirected"),
        ("--drop 0.1 --neighbours-only", "fixed graph"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, flags, message):
    assert message in refusal("barycenter", *flags.split())
    assert not list(tmp_path.iterdir())
