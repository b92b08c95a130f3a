"""Data through the command line, and one file per node on real ranks."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import torchdec as td
from tests.commands import assert_same_result, invoke, refusal, result_of
from tests.data.idx import write_mnist
from tests.data.tables import load
from tests.ranks import ROOT, on_ranks
from torchdec.network.network import Network
from torchdec.run.config import Config
from torchdec.run.setting import prepare

PATIENTS = ROOT / "data" / "patients.csv"
# No file shows all categories, labels or indices, and site2 alone would take `code` for a number.
TABLES = {
    "site1.csv": "x,code,y\n1.1,a,no\n,b,no\n",
    "site2.csv": "Y;X;Code\nNO;2,3;7\nyes;3,7;7\nyes;0,1;7\n",
    "site3.csv": "4.9,c,yes\n",
    "site10.csv": "x,code,y\n6,a,maybe\n",
}
SPARSE = {"a": "2 2:1.1\n", "b": "1 0:0.3\n1 1:1\n", "c": "3 6:2.9\n", "d": "2 2:0.7 3:1\n"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def folder_of(folder, files):
    Path(folder).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(folder, name).write_text(text)
    return str(folder)


def dealt(files, name="", **settings):
    with tempfile.TemporaryDirectory() as folder:
        try:
            data = prepare(
                Config(data=f"{folder_of(folder, files)}/{name}", scale="standard", **settings)
            ).data
        except ValueError as error:
            return str(error)
    rows = data.shards.features
    return rows.toarray() if sparse.issparse(rows) else rows, data.shards.targets, data.classes, data.notes


def scored_sites():
    """Typed columns, held-out rows and scores, from a folder and from one table."""
    random, summaries = np.random.default_rng(0), []
    cells = [(i + 1, 1 + i % 28, random.normal(), random.normal()) for i in range(60)]
    rows = [f"{i},{day}/01/2031,{x:.2f} cm,{900 + day + x + e:.2f}\n" for i, day, x, e in cells]
    rows[3] = rows[3].rpartition(",")[0] + ",\n"
    parts = {"a.csv": rows[:1], "b.csv": rows[1:10], "c.csv": rows[10:40], "d.csv": rows[40:], "_all": rows}
    with tempfile.TemporaryDirectory() as folder:
        folder_of(folder, {name: "id,day,x,y\n" + "".join(part) for name, part in parts.items()})
        for data, settings in ((folder, {}), (f"{folder}/_all", {"nodes": 4, "model": "lad"})):
            summary = td.train(data, holdout=0.2, rounds=8, progress=False, **settings).summary
            summaries += [*summary.pop("sites", ()), summary]
    return summaries


def ranks_folders():
    here = Network("ring", 4).local_nodes
    results = {}
    for kind, files in (("tables", TABLES), ("sparse", SPARSE)):
        own = {name: files[name] for node, name in enumerate(files) if node in here}
        results[kind, "shared"] = dealt(dict.fromkeys(files, "") | own)  # reading another's file would fail
        results[kind, "own"] = dealt(own, nodes=4)
    results["scores"] = scored_sites()
    results["broken"] = dealt(TABLES | {"site10.csv": "x,code,y\n1,a,no\ninf,a,no\n"})
    results["copies"] = dealt({"t": "x,y\n" + "1,0\n2,1\n" * (2 + here.start)}, "t", nodes=4)
    return results


@pytest.mark.parametrize("folders", ["shared", "own"])
@pytest.mark.parametrize(("kind", "files"), [("tables", TABLES), ("sparse", SPARSE)])
def test_ranks_read_their_own_files_and_encode_exactly_as_one_process(kind, files, folders):
    features, targets, *rest = dealt(files)
    per_rank = [results[kind, folders] for results in on_ranks(ranks_folders)]
    assert_array_equal(np.concatenate([each[0] for each in per_rank]), features)
    assert_array_equal(np.concatenate([each[1] for each in per_rank]), targets)
    assert all(list(each[2:]) == rest for each in per_rank)


def test_ranks_type_hold_out_and_score_as_one_process():
    alone = scored_sites()
    for results in on_ranks(ranks_folders):
        for theirs, ours in zip(results["scores"], alone, strict=True):
            assert_same_result(theirs, ours, rel=1e-8)


def test_one_rank_s_broken_file_stops_all_ranks():
    assert all("site10.csv, line 3 has 'inf'" in results["broken"] for results in on_ranks(ranks_folders))


def test_ranks_with_different_copies_of_a_table_are_refused():
    assert all("disagree about the data's shape" in results["copies"] for results in on_ranks(ranks_folders))


def test_a_folder_is_encoded_like_the_joined_table(tmp_path):
    joined = "x,code,y\n1.1,a,no\n,b,no\n2.3,7,no\n3.7,7,yes\n0.1,7,yes\n4.9,c,yes\n6,a,maybe\n"
    whole = load(tmp_path / "joined", joined, scale="standard")
    features, targets, classes, notes = dealt(TABLES | {"README.md": "text", ".DS_Store": ""})
    assert_allclose(features, np.c_[whole.features, np.ones(7)], atol=1e-14)
    assert (targets.tolist(), classes) == (whole.targets.tolist(), ["maybe", "no", "yes"])
    assert {"not taken for nodes: README.md", "site3.csv: no header: the columns are numbered from 1"} < set(
        notes
    )
    assert any("site3.csv → 2, site10.csv → 3" in note for note in notes)


def test_a_column_says_which_node_holds_a_row():
    cells = np.loadtxt(PATIENTS, str, delimiter=",", skiprows=1)
    data = prepare(Config(data=str(PATIENTS), partition="column:Hospital", scale="none")).data
    order = np.argsort(cells[:, 0], kind="stable")
    assert data.shards.sizes.tolist() == np.unique(cells[:, 0], return_counts=True)[1].tolist()
    assert data.shards.features[:, 0].tolist() == cells[order, 1].astype(float).tolist()
    assert data.features == 3 + 4 + 3  # the hospital is not among them
    assert "hospital → node: Hillcrest → 0, Northgate → 1, Riverside → 2, St Anne → 3" in data.notes


def test_a9a_on_geant_reaches_scikit_learn_s_loss(real_data):
    table, graph = real_data / "tables" / "a9a", real_data / "graphs" / "Geant2012.graphml"
    flags = "--model", "logistic", "--no-intercept", "--l2", "1e-3", "--tol", "1e-7"
    result = result_of("run", "--data", table, "--graph", graph, *flags)
    x, y = load_svmlight_file(table)
    peer = LogisticRegression(C=1e3 / len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    w = peer.fit(x, y).coef_[0]
    assert [result[key] for key in ("converged", "nodes", "rows", "features")] == [True, 40, 32561, 123]
    assert result["loss"] == pytest.approx(np.logaddexp(0, -y * (x @ w)).mean() + 5e-4 * w @ w, abs=1e-9)


def test_the_test_file_has_a_say_in_the_width(real_data):
    data = prepare(
        Config(data=str(real_data / "tables" / "a1a"), test=str(real_data / "tables" / "a9a.t"))
    ).data
    assert (data.features, data.shards.features.shape, data.test[0].shape) == (123, (1605, 124), (16281, 123))


def test_wide_sparse_data_is_never_made_dense():
    Path("wide").write_text("".join(f"{i % 2} {i + 1}:1 {2_000_000 - i}:2\n" for i in range(20_000)))
    rows = prepare(Config(data="wide", scale="standard", nodes=2)).data.shards.features
    assert (rows.shape, rows.nnz) == ((20_000, 2_000_001), 60_000)


def test_a_torchvision_set_brings_its_test_split():
    (images, _), (_, test_labels) = write_mnist("root")
    data = prepare(Config(data="torchvision:MNIST", data_root="root", model="cnn", nodes=2)).data
    assert (data.image_shape, data.shards.features.dtype) == ((1, 28, 28), np.float32)
    assert data.preprocessing.encoder.shift == pytest.approx(images.mean() / 255)
    assert data.test[1].tolist() == test_labels.tolist()


def test_the_summary_says_what_was_done_and_shows_names_as_text():
    Path("t.csv").write_text("[bold]x,k\x1b[2J,y\n1,a,no\n,b,yes\n3,a,yes\n")
    shown = invoke("run", "--data", "t.csv", "--nodes", 2, "--steps", 2).stdout
    assert "[bold]x (1)" in shown and "one-hot encoded: k\\x1b[2J (2)" in shown and "\x1b" not in shown


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ({}, "--data nowhere.csv", "nowhere.csv does not exist"),
        ({}, "--data d", "holds no data files"),
        ({}, "--partition column", "did you mean 'column:NAME'"),
        ({}, "--partition column:x", "no columns to name"),
        ({}, "--test nowhere", "nowhere does not exist"),
        ({}, "--model median --test d", "predicts nothing"),
        (TABLES, "--data d --nodes 5", "leave out --nodes"),
        (TABLES, "--data d --partition iid", "leave out --partition"),
        (TABLES | SPARSE, "--data d", "different kinds of rows"),
        (TABLES | {"z": "x,y\n1,no\n"}, "--data d", "z lacks the column(s) code"),
        (TABLES | {"z": "x,code,w,y\n1,a,1,no\n"}, "--data d", "z has the column(s) w"),
        ({"t": "k,x,y\na,1,0\n,2,1\n"}, "--data d/t --partition column:k", "line 3 has '' in column 'k'"),
        ({"t": "x,y\n1,0\n2,1\n", "u": "x\n1\n"}, "--data d/t --test d/u --nodes 2", "lacks the target"),
        ({"t": "1 1:nan\n0 1:1\n"}, "--data d/t --nodes 2", "line 1 holds NaN"),
        ({"t": f"1 {10**12}:1\n"}, "--data d/t", "above the limit"),
        ({"t": "1 40000000:1\n0 1:1\n"}, "--data d/t --graph server --nodes 100000", "GB"),
    ],
)
def test_bad_data_gets_one_message_and_leaves_no_results(files, flags, message):
    folder_of("d", files)
    assert message in refusal("run", *flags.split())
    assert not Path("runs").exists()
