"""Snapshots and clones of a tree under random changes stay equal to the model as it was then."""

import os
import pathlib
import stat

import pytest

from tests.support.model import USERS, Local, Model, acting_as, describe, outcome
from tests.support.versions import await_blobs, await_reclaimer


def picture(side, top, below=""):
    """It follows no symlink, and leaves out the counts of links, since a clone may lack some."""
    path = top + below
    info = side.lstat(path)
    mode, uid, gid, _, size, _ = describe(info)
    if stat.S_ISLNK(info.st_mode):
        return {below: (uid, gid, side.readlink(path))}
    xattrs = {name: side.getxattr(path, name) for name in side.listxattr(path)}
    content = side.read_bytes(path) if stat.S_ISREG(info.st_mode) else None
    found = {below: (mode, uid, gid, size, xattrs, content)}
    for name in side.listdir(path) if stat.S_ISDIR(info.st_mode) else []:
        found |= picture(side, top, f"{below}/{name}")
    return found


def rights(side, top, tree):
    """Who can read each file and list each directory."""
    found = []
    for user in USERS:
        with acting_as(user):
            for below, about in sorted(tree.items()):
                if len(about) > 3 and (about[3] is None or about[5] is not None):
                    call = side.listdir if about[3] is None else side.read_bytes
                    found.append(outcome(lambda c=call, b=below: bool(c(top + b))))
    return found


def any_directory(model):
    path = pathlib.Path(model.root)
    while model.random.random() < 0.5:
        below = [one for one in sorted(path.iterdir()) if stat.S_ISDIR(one.lstat().st_mode)]
        path = model.random.choice(below or [path])
    return os.fspath(path)


@pytest.mark.parametrize("placement", ["steady", "changing"])
def test_each_equals_the_model_of_its_moment(server, fs, open_folder, effort, placement):
    for number in range(effort):
        seed = f"{placement}-{number}"
        model = Model(fs, f"{open_folder}/{seed}", seed)
        chance, kept, clones = model.random, {}, {}
        for step in range(40):
            for _ in range(chance.choice([0, 20, 100])):
                model.step()
            source = any_directory(model)
            tree = picture(Local(), source)
            top = fs.snapshot(source, f"{seed}-{step}")
            kept[top] = tree, rights(Local(), source, tree)
            original = chance.choice([source, *kept])
            fs.clone(original, clone := f"/clone-{seed}-{step}")
            clones[clone] = tree if original == source else kept[original][0]
            if chance.random() < 0.4:
                fs.delete_snapshot(gone := chance.choice(list(kept)))
                del kept[gone]
                fs.rmtree(gone := chance.choice(list(clones)))
                del clones[gone]
            if placement == "changing" and step % 3 == 0:
                name, group = chance.choice("abcd"), f"--group={chance.randrange(4)}"
                change = [["add", name], ["add", name, group], ["remove", name]]
                server.run("exception", *chance.choice(change))
        model.finish()
        fs.rmtree(model.root)
        await_reclaimer(server, fs)
        server.check()
        for top, (tree, allowed) in kept.items():
            assert picture(fs, top) == tree, top
            assert rights(fs, top, tree) == allowed, top
            fs.delete_snapshot(top)
        await_reclaimer(server, fs)
        for clone, tree in clones.items():
            assert picture(fs, clone) == tree, clone
            fs.rmtree(clone)
        await_blobs(server, 0)
