"""Types the first commands of docs/cluster.md on three machines, and trains through failures.

Start it in a network namespace of its own, with a folder to work in.
"""

import contextlib
import json
import os
import pathlib
import random
import re
import shlex
import shutil
import subprocess
import sys

from torch.utils.data import DataLoader

import kestrelfs
from kestrelfs.torch import FileDataset
from tests.cluster.fault_run import make_hosts
from tests.support.harness import BINARY, REPOSITORY, eventually, run
from tests.support.nodes import Load


def typed_commands(hosts):
    block = re.search(r"```bash\n(.*?)```", (REPOSITORY / "docs/cluster.md").read_text(), re.DOTALL)
    text = block[1].replace("/mnt/", "")
    for number, host in enumerate(hosts, 1):
        text = text.replace(f"192.0.2.{number}", host.ip)
    return [[BINARY, *shlex.split(line, comments=True)[1:]] for line in text.splitlines()]


def main():
    os.chdir(sys.argv[1])
    samples = {f"{n}.bin": random.Random(n).randbytes(20_000) for n in range(600)}
    os.mkdir("images")
    for name, content in samples.items():
        pathlib.Path("images", name).write_bytes(content)

    with contextlib.ExitStack() as stack:
        hosts = list(make_hosts(stack))
        create, *starts, load_data = typed_commands(hosts)
        subprocess.run(create, check=True, stdout=subprocess.DEVNULL)
        nodes = []
        for host, start in zip(hosts, starts, strict=True):
            os.mkdir(host.ip)
            shutil.copy(create[3], host.ip)
            nodes.append(
                subprocess.Popen([*host.enter, *start], cwd=host.ip, stdout=subprocess.PIPE)
            )
            stack.callback(nodes[-1].kill)
            assert nodes[-1].stdout.readline().startswith(b"ready ")
        subprocess.run(load_data, check=True, stdout=subprocess.DEVNULL)
        address = f"{hosts[2].ip}:7410"
        fs = kestrelfs.connect(address)

        def epoch():
            loader = DataLoader(FileDataset(fs, "/train"), 32, True, num_workers=2, collate_fn=list)
            seen = [bytes(sample) for batch in loader for sample in batch]
            assert sorted(seen) == sorted(samples.values())
            return len(seen)

        def is_whole():
            return run("fsck", "--addr", address, status=None).returncode == 0

        with Load(fs) as load:
            epochs = [epoch()]
            segments = sorted(pathlib.Path(hosts[0].ip).glob("*/segments/*"))
            disk = max(segments, key=os.path.getsize).parents[1]
            disk.rename("unplugged")
            epochs.append(epoch())
            eventually(is_whole, 120)
            nodes[1].kill()
            epochs.append(epoch())
            load.go_on()
    print(json.dumps({"commands": 2 + len(starts), "epochs": epochs}))


if __name__ == "__main__":
    main()
