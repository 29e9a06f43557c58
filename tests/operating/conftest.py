import pytest

from tests.support.nodes import Nodes


@pytest.fixture
def nodes(tmp_path):
    cluster = Nodes(tmp_path)
    yield cluster
    cluster.stop()
