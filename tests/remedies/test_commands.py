"""The advice of `torchdec run` and of the readers, on the command line."""

from pathlib import Path

import pytest

from tests.commands import refusal, result_of
from torchdec.run import plots

ROWS = "".join(f"{i % 5},{i * i % 7},{i % 2}\n" for i in range(24))
FILES = {
    "rows.csv": "a,b,y\n" + ROWS,
    "values.csv": "a,y\n" + "".join(f"{i},{i * i / 7}\n" for i in range(24)),
    "blank.csv": "a,b,y,c\n" + ROWS.replace("\n", ",1\n"),
    "rows.libsvm": "0 1:1 3:2\n1 2:1\n" * 6,
    "sites/a.csv": "a,b,y\n" + ROWS,
    "sites/b.csv": "a,b,y\n" + ROWS,
    "ambiguous.txt": "".join(f"{i} {(i + 1) % 5} 2 3 4\n" for i in range(5)),
    "headed.txt": "source,target,a,b,c\n" + "".join(f"{i},{(i + 1) % 5},2,3,4\n" for i in range(5)),
    "neighbours.txt": "a b c\nb c\nc d\nd a\n",
    "neighbours.adjlist": "a b c\nb c\nc d\nd a\n",
}
# The advice, the flags that stay, the flags at fault, and each replacement for those.
RUNS = [
    ("leave it out, and give --rounds", "--method SSDA", "--epsilon 0.1", "--rounds 50"),
    (
        "--batch-policy accuracy or with --l2 0: or use --tol",
        "--method ConsensusAGD",
        "--epsilon 0.1",
        "--epsilon 0.1 --batch-policy accuracy",
        "--epsilon 0.1 --l2 0",
        "--tol 0.1",
    ),
    (
        "leave out --optimizer, or use Gossip",
        "",
        "--method NIDS --optimizer adam",
        "--method NIDS",
        "--method Gossip --optimizer adam",
    ),
    ("leave out --lr", "--method APAPC", "--lr 0.1", ""),
    ("leave out the option 'rows'", "--method AccVREXTRA", "--option rows=3", ""),
    (
        "keep one",
        "--model svm --method CommunicationSliding",
        "--rounds 6 --option budget=6",
        "--rounds 6",
        "--option budget=6",
    ),
    ("leave out --batch-size and --batch-policy", "--model game --data digits", "--batch-size 2", ""),
    ("leave out --batch-policy", "--method AccVREXTRA", "--batch-policy linear", ""),
    ("sizes: leave out --batch-size", "--batch-policy accuracy --epsilon 0.1", "--batch-size 2", ""),
    (
        "use an undirected graph, such as ring",
        "--l1 0.01",
        "--graph directed-ring --nodes 3 --drop 0.1",
        "--graph ring --nodes 3 --drop 0.1",
    ),
    (
        "all rows: leave out --batch-size, or use --method auto",
        "",
        "--method LBFGS --batch-size 2",
        "--method LBFGS",
        "--method auto --batch-size 2",
    ),
    (
        "leave out --batch-policy, or use --method auto",
        "--batch-policy linear",
        "--method LBFGS",
        "--method auto",
    ),
    ("--l1 applies to linear models", "--model mlp", "--l1 0.1", ""),
    ("no use for --l2: leave it out", "--model game --data digits", "--l2 0.1", ""),
    ("cannot work from loss values: leave out --oracle", "--method SSDA", "--oracle two-point", ""),
    ("add --oracle two-point", "--radius 0.01", "", "--oracle two-point"),
    ("leave out --directions", "--oracle coordinates", "--directions 2", ""),
    (
        "leave out --batch-size, or use --method auto",
        "",
        "--method SPDSTM --batch-size 2",
        "--method SPDSTM",
        "--method auto --batch-size 2",
    ),
    ("give --rounds instead", "--model svm", "--tol 0.1", "--rounds 6"),
    ("use --oracle coordinates", "--method APAPC", "--oracle two-point", "--oracle coordinates"),
    ("leave out --nodes", "--data sites", "--nodes 3", ""),
    ("leave out --partition", "--data sites", "--partition iid", ""),
    (
        "leave out --task or --model",
        "",
        "--model ridge --task classification",
        "--model ridge",
        "--task classification",
    ),
    ("leave out --holdout", "--model median", "--holdout 0.5", ""),
    ("rows to score: keep one", "", "--test rows.csv --holdout 0.5", "--test rows.csv", "--holdout 0.5"),
    ("leave out --data, --test and --holdout", "--model game", "", "--data digits"),
    ("use --device cpu", "", "--device cuda:99", "--device cpu"),
    ("or else --model mlp", "", "--model cnn", "--model mlp"),
    (
        "sample clients in FedAvg instead",
        "--graph server",
        "--idle 0.5",
        "--method FedAvg --option clients=1",
    ),
    ("write --option NAME=VALUE", "--method NIDS", "--option lr", "--option lr=0.1"),
    ("pass it as --data rows.csv", "", "rows.csv", "--data rows.csv"),
    ("raise it, or use fewer nodes", "", "--holdout 0.01", "--holdout 0.5"),
    ("use at most 24 nodes", "", "--nodes 25", "--nodes 24"),
    ("describe LIBSVM files: leave them out", "", "--features 3", ""),
    ("need --rules 2: pass that too", "--categorical a", "--rules 1", "--rules 2"),
    ("raise it, or leave it out", "--data rows.libsvm", "--features 2", "--features 3", ""),
    ("no columns to name: leave out --target", "--data rows.libsvm", "--ignore a", ""),
    (
        "--categorical and --numeric: drop one",
        "",
        "--numeric a --categorical a",
        "--numeric a",
        "--categorical a",
    ),
    ("--target and --ignore: drop one", "", "--target y --ignore y", "--target y", "--ignore y"),
    ("ignore fewer", "", "--ignore a,b", "--ignore a"),
    ("--target", "--data blank.csv --model logistic", "", "--target y"),
    ("use --model ridge", "--data values.csv", "--model logistic", "--model ridge"),
    ("or the word tab or space", "", "--delimiter comma,", "--delimiter ,"),
    ("the header source,target", "--nodes 5", "--graph ambiguous.txt", "--graph headed.txt"),
    ("NAME.adjlist", "--nodes 4", "--graph neighbours.txt", "--graph neighbours.adjlist"),
]
# Flags for which the message names a method, which is then tried in place of the one that was refused.
METHODS = [
    "--method SSDA --batch-size 2 --model ridge",
    "--method SONATA --batch-size 2",
    "--method APAPC --batch-policy accuracy --epsilon 0.1",
    "--method EXTRA --l1 0.01",
    "--method NIDS --model svm",
    "--method APAPC --model mlp",
    "--method NIDS --model game --data digits",
    "--method MirrorProx",
    "--method NIDS --graph directed-ring --nodes 3",
    "--method APAPC --oracle two-point",
    "--method ADFS --l1 0.01",
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for picture in ("convergence", "sites"):  # they would take most of the time
        monkeypatch.setattr(plots, picture, lambda *_: None)
    Path("sites").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)


def run(*flags):
    return f"run --data rows.csv --nodes 2 --steps 2 {' '.join(flags)}".split()


@pytest.mark.parametrize("row", RUNS, ids=lambda row: row[0])
def test_the_advised_flags_train(row):
    advice, kept, wrong, *fixes = row
    assert advice in refusal(*run(kept, wrong))
    for fix in fixes:
        assert result_of(*run(kept, fix))["steps"] > 0


@pytest.mark.parametrize("flags", METHODS)
def test_the_advised_method_trains(flags):
    advised = refusal(*run(flags)).partition("use ")[2].replace(",", " ").split()
    name = next(word for word in advised if word[0].isupper())
    assert result_of(*run(flags, "--method", name))["steps"] > 0
