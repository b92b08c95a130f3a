import torchdec as td
from tests.commands import invoke, refusal, result_of
from torchdec.optim.table import METHODS


def test_the_version():
    assert invoke("--version").stdout == f"torchdec {td.__version__}\n"


def test_a_method_shows_its_options():
    for row in METHODS:
        assert set(row.keywords()) - result_of("methods", row.name)["options"].keys() <= {"problem", "rows"}
    assert "strong_convexity" in invoke("methods", "apapc").stdout
    assert "did you mean 'APAPC'" in refusal("methods", "apapx")


def test_a_data_set_named_like_a_file_gets_a_hint():
    assert "torchvision:FashionMNIST" in refusal("run", "--data", "fashion-mnist")
