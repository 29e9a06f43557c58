"""Two ranks train with Lightning, Fabric or Accelerate, and write down the samples that they see.

Each case leaves `FOLDER/CASE.RANK`, a JSON list of each epoch's samples.
"""

import collections
import itertools
import json
import os
import pathlib
import sys
import warnings

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader

import kestrelfs
from kestrelfs.torch import FileDataset, PrefetchDataset, ResumableSampler

BATCH = 4


def make(dataset, iterable=False, workers=0, kind=DataLoader, **options):
    sampler = ResumableSampler(dataset, **options)
    source = PrefetchDataset(dataset, sampler, BATCH) if iterable else dataset
    return sampler, kind(
        source,
        BATCH,
        sampler=None if iterable else sampler,
        num_workers=workers,
        persistent_workers=workers > 0,
    )


def report(folder, case, value):
    (folder / f"{case}.{dist.get_rank()}").write_text(json.dumps(value))


def flat(batches):
    return [number for batch in batches for number in batch.tolist()]


def run_lightning(dataset, folder):
    import lightning
    from lightning.pytorch.strategies import DDPStrategy
    from torchdata.stateful_dataloader import StatefulDataLoader

    class Model(lightning.LightningModule):
        def __init__(self, case, loader):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)
            self.case, self.loader = case, loader
            self.seen = collections.defaultdict(list)

        def training_step(self, batch):
            self.seen[self.current_epoch] += batch.tolist()
            return self.layer(batch.float()[:, None]).mean()

        def on_train_batch_end(self, *_):
            if self.global_step in (11, 16) and isinstance(self.loader, StatefulDataLoader):
                self.trainer.save_checkpoint(folder / f"{self.case}-{self.global_step}.ckpt")

        def on_train_epoch_end(self):
            if self.current_epoch == 1:
                self.trainer.save_checkpoint(folder / f"{self.case}-end.ckpt")

        def on_train_end(self):
            report(folder, self.case, list(self.seen.values()))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-5)

    def fit(case, loader, checkpoint=None):
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy=DDPStrategy(start_method="fork"),
            max_epochs=3,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=folder,
        )
        trainer.fit(Model(case, loader), loader, ckpt_path=checkpoint)

    # Each sampler is made before there is a process group, and both ranks inherit it.
    for case, iterable in (("plain", False), ("plain-prefetch", True)):
        fit(case, make(dataset, iterable)[1])
        fit(f"{case}-from-end", make(dataset, iterable, 2)[1], folder / f"{case}-end.ckpt")
    sampler = ResumableSampler(dataset)
    fit("hidden", DataLoader(Batches(dataset), None, sampler=BatchSampler(sampler, BATCH, False)))
    for case, iterable in (("stateful", False), ("prefetch", True)):
        fit(case, make(dataset, iterable, 2, StatefulDataLoader)[1])
        for step in (11, 16, "end"):
            loader = make(dataset, iterable, 2, StatefulDataLoader)[1]
            fit(f"{case}-from-{step}", loader, folder / f"{case}-{step}.ckpt")


class Batches(torch.utils.data.Dataset):
    def __init__(self, dataset):
        self.dataset = dataset

    def __getitem__(self, indices):
        return torch.tensor(self.dataset.__getitems__(indices))


def stop_and_resume(folder, case, new_loader):
    """Runs an epoch and three batches, and then a new loader runs on from the saved state."""
    sampler, loader = new_loader()
    epochs = [flat(sampler.track(loader)), flat(itertools.islice(sampler.track(loader), 3))]
    state = sampler.state_dict()
    sampler, loader = new_loader()
    sampler.load_state_dict(state)
    epochs[1] += flat(sampler.track(loader))
    report(folder, case, [*epochs, flat(loader)])
    report(folder, f"{case}-state", [state["epoch"], state["position"], len(loader)])


def run_fabric(dataset, folder):
    import lightning

    def train(fabric):
        def new_loader():
            sampler, loader = make(dataset, workers=2)
            return sampler, fabric.setup_dataloaders(loader)

        stop_and_resume(folder, "fabric", new_loader)

    lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp_fork").launch(train)


def accelerate_rank(rank, dataset, folder):
    from accelerate import Accelerator, DataLoaderConfiguration
    from tqdm import tqdm

    os.environ |= {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": "2"}
    os.environ |= {"LOCAL_WORLD_SIZE": "2"}
    dist.init_process_group("gloo", f"file://{folder}/meeting", world_size=2, rank=rank)
    for case, iterable, workers, options in [
        ("shard", False, 2, {}),
        ("dispatch", False, 0, {"dispatch_batches": True}),
        ("prefetch-dispatch", True, 2, {}),
        ("prefetch-shard", True, 1, {"dispatch_batches": False}),
        ("split", False, 0, {"split_batches": True}),
        ("prefetch-split", True, 0, {"dispatch_batches": False, "split_batches": True}),
    ]:
        accelerator = Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**options))

        def new_loader(accelerator=accelerator, arguments=(dataset, iterable, workers)):
            sampler, loader = make(*arguments)
            return sampler, tqdm(accelerator.prepare(loader), disable=True)

        stop_and_resume(folder, case, new_loader)
    try:
        list(Accelerator(cpu=True).prepare(make(dataset, num_replicas=2, rank=rank)[1]))
    except ValueError as error:
        report(folder, "refusal", str(error))
    dist.destroy_process_group()


def run_accelerate(dataset, folder):
    import accelerate  # noqa: F401  (Once, for both ranks.)

    torch.multiprocessing.start_processes(
        accelerate_rank, (dataset, folder), 2, start_method="fork"
    )


if __name__ == "__main__":
    warnings.filterwarnings("error", "PrefetchDataset repeats")
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    trainer, address, folder = sys.argv[1:]
    numbers = FileDataset(kestrelfs.connect(address), "/n", transform=int)
    globals()[f"run_{trainer}"](numbers, pathlib.Path(folder))
