"""Seeded random runs on writable archives, against a local folder."""

import os
import random

import pytest

from tests.support.harness import sync, writer
from tests.support.model import Model, Mounted

UNCACHED = ("attr_timeout=0", "entry_timeout=0")


class Through:
    """Sends each call through whichever of several sides is chosen."""

    def __init__(self, sides):
        self.sides = sides
        self.chosen = 0

    def __getattr__(self, name):
        def call(*arguments, **options):
            return getattr(self.sides[self.chosen], name)(*arguments, **options)

        return call


class TwoMounts(Model):
    """An absolute symlink leads into the mount that has made it, so these are all relative."""

    def symlink(self):
        relative = "/".join(self.component() for _ in range(self.random.randint(1, 2)))
        self.both("symlink", relative.lstrip("/"), self.path())

    def open(self):
        super().open()
        # Linux lets a mount append only where it believes the end to be.
        for handle in [one for one in self.handles if one[0] & os.O_APPEND]:
            self.use_handle()
            if handle in self.handles:
                self.close(handle)

    def close_all(self):
        while self.handles:
            self.close(self.handles[0])


def test_one_mount_agrees_with_a_local_folder(url, mount_archive, open_folder, effort):
    disk = f"{open_folder}/disk"
    mounted = Mounted(disk, str(mount_archive(url).path))
    for number in range(2 * effort):
        model = Model(mounted, f"{disk}/{number}", f"one-{number}")
        for _ in range(1500):
            model.step()
        model.finish()


def test_python_agrees_with_a_local_folder(bucket, open_folder, effort):
    """In a bucket, since the users that this process becomes could not write to a folder."""
    with writer(bucket.url) as archive:
        for number in range(3 * effort):
            model = Model(archive, f"{open_folder}/{number}", f"python-{number}")
            for _ in range(1500):
                model.step()
            model.finish()


@pytest.mark.parametrize("store", ["file", "s3"])
def test_two_mounts_agree_with_it_through_kills_and_pauses(
    request, store, url, mount_archive, open_folder, effort
):
    """All is synced before each fault, so nothing may be lost."""
    if store == "s3":
        url = request.getfixturevalue("bucket").url
    mounts = [mount_archive(url, "lease=0.5", *UNCACHED) for _ in range(2)]
    disk = f"{open_folder}/disk"
    through = Through([Mounted(disk, str(one.path)) for one in mounts])
    for number in range(effort):
        chance = random.Random(f"{store}-{number}")
        model = TwoMounts(through, f"{disk}/{number}", f"two-{store}-{number}")
        for fault in chance.sample(["kill", "pause", "kill both"], 3):
            for _ in range(400 if store == "file" else 120):
                through.chosen ^= chance.random() < 0.1
                model.step()
            model.close_all()
            for one in mounts:
                sync(one.path)
            victim, through.chosen = mounts[through.chosen], 1 - through.chosen
            if fault == "pause":
                with victim.paused():
                    for _ in range(60):
                        model.step()
                continue
            for one in mounts if fault == "kill both" else [victim]:
                one.restart()
        model.finish()
