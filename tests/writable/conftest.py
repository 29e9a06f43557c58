import pytest

from tests.support.harness import ArchiveMount


@pytest.fixture
def url(tmp_path):
    return f"file://{tmp_path}/archive"


@pytest.fixture
def mount_archive(open_folder):
    """Mounts archives for writing, and ends the daemons afterwards."""
    mounts = []

    def start(url, *options):
        mounts.append(ArchiveMount(url, open_folder / f"mnt{len(mounts)}", *options))
        return mounts[-1]

    yield start
    for mounted in mounts:
        mounted.end()
