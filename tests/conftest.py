import itertools
import os
import pathlib
import signal
import tempfile

import pytest

from benchmarks.systems.gateway import Gateway, aws_environment
from tests.support.faulty_s3 import Bucket, FaultyS3
from tests.support.harness import ClusterUnderTest, Mount, Server
from tests.support.s3_tools import s3_client

PERSONAL = ("AWS_", "KESTRELFS_CACHE_", "KESTRELFS_ETCD_", "KESTRELFS_SHARED_MEMORY")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the seeded tests at length")
    parser.addoption("--write-fixture", type=int, help="see test_formats.py")


def pytest_configure():
    # A script's background job starts with SIGINT ignored, which every child would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--long"):
        for item in items:
            item.add_marker(pytest.mark.timeout(3600))


@pytest.fixture(autouse=True, scope="session")
def own_keys(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("config")))
        for name in ("KESTRELFS_TOKEN", "KESTRELFS_TOKEN_FILE", "KESTRELFS_TLS_CA"):
            patch.delenv(name, raising=False)
        for name in [name for name in os.environ if name.startswith(PERSONAL)]:
            patch.delenv(name)
        for name, value in aws_environment("http://127.0.0.1:1").items():
            patch.setenv(name, value)
        yield


@pytest.fixture(autouse=True)
def usual_umask():
    previous = os.umask(0o022)
    yield
    os.umask(previous)


@pytest.fixture
def effort(request):
    """By how much a seeded test multiplies its rounds."""
    return 15 if request.config.getoption("--long") else 1


@pytest.fixture
def serve(tmp_path):
    """Starts servers on new volumes, with the given options, and ends them afterwards."""
    servers = []
    numbers = itertools.count()

    def start(*options):
        servers.append(Server(tmp_path / f"volume-{next(numbers)}", *options))
        return servers[-1].start()

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def server(serve):
    return serve("--reclaim-delay", "2")


@pytest.fixture
def new_cluster(tmp_path):
    """Lays out a cluster, which the test then starts."""
    clusters = []

    def lay_out(lease=0.8, rebuild_delay=3, **shape):
        settings = [f"--lease={lease}", f"--rebuild-delay={rebuild_delay}"]
        clusters.append(ClusterUnderTest(tmp_path / "cluster", settings=settings, **shape))
        return clusters[-1]

    yield lay_out
    for cluster in clusters:
        crashed = [s.folder for s in cluster.servers if s.process and s.process.poll() is not None]
        cluster.stop()
        assert crashed == []


@pytest.fixture
def cluster(new_cluster):
    cluster = new_cluster()
    cluster.start()
    return cluster


@pytest.fixture
def fs(server):
    with server.connect() as connection:
        yield connection


@pytest.fixture
def open_folder():
    """Unlike pytest's own, other users can enter it."""
    with tempfile.TemporaryDirectory(prefix="kestrelfs-test-") as folder:
        os.chmod(folder, 0o755)
        yield pathlib.Path(folder).resolve()


@pytest.fixture
def mount(server, open_folder):
    """Mounts the server on new folders, with the given options, and ends the daemons afterwards."""
    mounts = []

    def start(*options):
        mounts.append(Mount(server, open_folder / f"mnt{len(mounts)}", *options))
        return mounts[-1]

    yield start
    for mounted in mounts:
        mounted.end()


@pytest.fixture
def mnt(mount):
    return mount().path


@pytest.fixture
def new_gateway(server):
    """Starts gateways to the server, with the given options, and ends them afterwards."""
    gateways = []

    def start(*options):
        gateways.append(Gateway(server.address, *options))
        return gateways[-1]

    yield start
    for gateway in gateways:
        gateway.stop()


@pytest.fixture
def gateway(new_gateway):
    return new_gateway()


@pytest.fixture
def s3(gateway):
    """A client of the gateway, which has the bucket "data"."""
    client = s3_client(gateway.url)
    client.create_bucket(Bucket="data")
    return client


@pytest.fixture
def moto(monkeypatch):
    """The S3 server of all that the test starts from here on."""
    server = FaultyS3()
    for name, value in aws_environment(server.endpoint).items():
        monkeypatch.setenv(name, value)
    yield server
    server.stop()


@pytest.fixture
def bucket(moto):
    return Bucket(moto.client)
