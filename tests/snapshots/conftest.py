import pytest


@pytest.fixture
def server(serve):
    return serve("--reclaim-delay", "2")
