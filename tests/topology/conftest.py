import pytest

from torchdec.topology.files import read_graph


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, name="graph.txt", **options):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_graph(path, **options)

    return read
