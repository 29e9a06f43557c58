"""KestrelFS against Linux: every result and errno of a seeded run must agree."""

import pytest

from tests.support.model import Model

STEPS = 1500


@pytest.mark.parametrize(
    ("mnodes", "exceptions"), [(1, "none"), (4, "none"), (1, "both"), (4, "both"), (4, "changing")]
)
def test_agrees_with_a_local_folder(serve, open_folder, effort, mnodes, exceptions):
    server = serve("--mnodes", str(mnodes))
    if exceptions == "both":
        server.run("exception", "add", "walked")
        server.run("exception", "add", "a")
        server.run("exception", "add", "pinned", "--group", str(mnodes - 1))
        server.run("exception", "add", "b", "--group", "0")
    fs = server.connect()
    seen = set()
    for number in range(3 * effort):
        seed = f"{mnodes}-{exceptions}-{number}"
        model = Model(fs, f"{open_folder}/{seed}", seed)
        for step in range(STEPS):
            model.step()
            if exceptions == "changing" and step % 100 == 50:
                name = model.random.choice("abcd")
                group = ["--group", str(model.random.randrange(mnodes))]
                change = [["add", name], ["add", name, *group], ["remove", name]]
                server.run("exception", *model.random.choice(change))
        model.finish()
        seen |= model.seen
    server.check()

    errors = {"ENOENT", "ENOTDIR", "EEXIST", "ENOTEMPTY", "EISDIR", "EACCES", "ELOOP", "EINVAL"}
    assert {error for _, error in seen} >= {*errors, "ENAMETOOLONG"}
    assert {name for name, error in seen if error is None} == {name for name, _ in seen} - {"read"}
    if mnodes > 1 and exceptions != "none":
        assert server.counter("forwarded") > 0
