import pytest


@pytest.fixture
def server(moto, serve):
    """It has the settings of moto, as a data node must for linked files."""
    return serve("--reclaim-delay", "2")
