"""One rank of a small job that resumes from a distributed checkpoint, and saves another."""

import itertools
import json
import os
import sys

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.utils.data import DataLoader

import kestrelfs
from kestrelfs.torch import FileDataset, ResumableSampler


def main(address, meeting, ranks, steps, rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", meeting, world_size=int(ranks), rank=int(rank))
    fs = kestrelfs.connect(address)
    dataset = FileDataset(fs, "/n", transform=int)
    sampler = ResumableSampler(dataset)
    loader = DataLoader(dataset, 4, sampler=sampler, num_workers=int(ranks) - 1)
    layer = torch.nn.Linear(1, 1)
    state = {"model": layer, "sampler": sampler}
    if fs.exists("/checkpoint/.metadata"):
        dcp.load(state, checkpoint_id=fs.url("/checkpoint"))
    model = torch.nn.parallel.DistributedDataParallel(layer)
    optimizer = torch.optim.SGD(model.parameters(), 1e-5)

    report = {"start": layer.weight.item(), "seen": []}
    for batch in itertools.islice(sampler.track(loader), int(steps)):
        optimizer.zero_grad()
        (model(batch.float()[:, None]) - 7).square().mean().backward()
        optimizer.step()
        report["seen"] += batch.tolist()
    dcp.save(state, checkpoint_id=fs.url("/checkpoint"))
    print(json.dumps(report | {"end": layer.weight.item()}), flush=True)
    dist.destroy_process_group()
    # DistributedDataParallel's destructor holds the GIL while it joins a thread that may want it.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
