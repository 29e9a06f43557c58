"""What operations cost, from the servers' own counters."""

import contextlib

from tests.support.harness import together

DEEP = "/1/2/3/4/5/6/7/8/9"


@contextlib.contextmanager
def cost(server):
    """Fills the dictionary that it yields with the growth of the MNodes' counters."""
    names = ["ops", "messages", "forwarded", "mutations", "commits", "directory_fetches"]
    growth = {}
    before = server.report("status")["mnodes"]
    yield growth
    after = server.report("status")["mnodes"]
    for name in names:
        growth[name] = sum(new[name] - old[name] for old, new in zip(before, after, strict=True))


def test_a_deep_stat_from_a_new_client_is_one_request(server, fs):
    fs.makedirs(DEEP)
    fs.write_bytes(f"{DEEP}/file", b"data")
    server.restart()
    with cost(server) as cold:
        assert server.connect().stat(f"{DEEP}/file").st_size == 4
    assert cold["directory_fetches"] == 10  # The root, and nine more.
    with cost(server) as warm:
        assert server.connect().stat(f"{DEEP}/file").st_size == 4
    assert (warm["ops"], warm["messages"], warm["forwarded"]) == (1, 1, 0)
    assert warm["directory_fetches"] == 0


def test_opening_reading_and_closing_a_file_is_one_request(server, fs):
    fs.write_many({"/tiny": b"t" * 4096, "/small": b"s" * 100_000})
    assert server.report("status")["stores"][0]["blobs"] == 1
    for path, size in [("/tiny", 4096), ("/small", 100_000)]:
        with cost(server) as spent, fs.open(path, "rb") as file:
            assert len(file.read()) == size
        assert spent["ops"] == 1


def test_concurrent_creates_share_commits(server, fs):
    fs.mkdir("/d")
    fs.listdir("/d")
    rounds = 10

    def create(thread):
        for number in range(rounds):
            fs.write_bytes(f"/d/{thread}-{number}", b"")

    with cost(server) as spent:
        assert together(*(lambda t=t: create(t) for t in range(64))) == [None] * 64
    assert spent["mutations"] == spent["ops"] == 64 * rounds
    assert spent["commits"] < 0.75 * spent["mutations"]
    assert spent["messages"] < spent["ops"]
    assert len(fs.listdir("/d")) == 64 * rounds


def test_a_batch_is_one_message_and_one_commit_for_each_mnode(server, fs):
    fs.listdir("/")
    paths = [f"/{number}" for number in range(1000)]
    with cost(server) as writing:
        fs.write_many((path, b"x") for path in paths)
    assert (writing["ops"], writing["messages"], writing["commits"]) == (1000, 4, 4)
    with cost(server) as reading:
        fs.read_many(paths)
    assert (reading["ops"], reading["messages"], reading["commits"]) == (1000, 4, 0)


def test_misses_are_fetched_once_and_in_batches(server, fs):
    for number in range(100):
        fs.mkdir(f"/{number}")
    paths = [f"/{number}/same" for number in range(100)]
    fs.write_many((path, b"") for path in paths)
    server.restart()
    with cost(server) as spent:
        server.connect().stat_many(paths * 2)
    assert spent["directory_fetches"] == 101
    assert spent["messages"] == 1 + 1 + 4  # The client's, the root's, and one for each owner.


def test_a_stale_client_is_forwarded_once_and_catches_up(server, fs):
    before = server.report("status")["mnodes"]
    fs.write_bytes("/name", b"x")
    after = server.report("status")["mnodes"]
    home = next(group for group in range(4) if after[group]["inodes"] > before[group]["inodes"])
    server.run("exception", "add", "name", "--group", str((home + 1) % 4))
    for forwarded in (1, 0):
        with cost(server) as spent:
            assert fs.read_bytes("/name") == b"x"
        assert spent["forwarded"] == forwarded


def test_exceptions_place_a_repeated_name(server, fs):
    def inodes():
        return [node["inodes"] for node in server.report("status")["mnodes"]]

    for number in range(400):
        fs.mkdir(f"/{number}")
    directories = inodes()

    def files():
        return [total - base for total, base in zip(inodes(), directories, strict=True)]

    fs.write_many((f"/{number}/Makefile", b"all:") for number in range(400))
    by_hash = files()
    assert sorted(by_hash) == [0, 0, 0, 400]

    server.run("exception", "add", "Makefile")
    assert server.report("status")["exceptions"] == [{"name": "Makefile", "kind": "path-walk"}]
    assert all(60 < count < 140 for count in files())

    server.run("exception", "add", "Makefile", "--group", "2")
    server.restart()
    assert files() == [0, 0, 400, 0]
    assert server.report("status")["exceptions"][0]["kind"] == "override"

    server.run("exception", "remove", "Makefile")
    assert files() == by_hash
    server.check()


def test_the_directory_cache_keeps_to_its_budget(serve, tmp_path):
    server = serve("--mnodes", "1", "--directory-cache", "1")
    names = [f"{number:0200}" for number in range(5000)]
    for name in names:
        (tmp_path / "source" / name).mkdir(parents=True)
    server.run("import", tmp_path / "source", "/")
    fs = server.connect()
    fs.write_many((f"/{name}/f", name.encode()) for name in names)
    assert fs.read_many(f"/{name}/f" for name in names) == [name.encode() for name in names]
    assert 1000 < server.counter("cached_directories") < 2**20 / 200
