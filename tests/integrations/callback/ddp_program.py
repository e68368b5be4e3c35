"""Run by `test_ddp.py` on two ranks. Each rank saves what it ends with."""

import os
from pathlib import Path

import torch
from torch import nn

from automodel import AMCallback, AMDataModule, AMModule, Regularizer
from automodel.fitting.imputer import NetworkImputer
from tests.toys import Host, blobs, loader, network, sgd, trainer


class Routed(nn.Module):
    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(4, 3) for _ in range(2))

    def forward(self, inputs):
        return self.experts[int(inputs[0, 3] > 0)](inputs)


class Shard(torch.utils.data.Sampler):
    def __len__(self):
        return 24

    def __iter__(self):
        return iter(range(int(os.environ["LOCAL_RANK"]), 48, 2))


class Disagreeing(Host):
    """Its validation loss is not synchronised: it worsens on the first rank, and stays level on the second."""

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", 1.0 + self.current_epoch * (self.global_rank == 0))

    def val_dataloader(self):
        return loader(8)


def plain_loop(rows, wrap=lambda net: net):
    """Of each batch of eight, this rank takes `rows`."""
    net = Host().net.double()
    model, optimizer, am = wrap(net), sgd(net.parameters()), Regularizer(net.parameters(), every=1)

    def loss(seed):
        inputs, labels = blobs(8, seed)[rows]
        return nn.functional.cross_entropy(model(inputs.double()), labels)

    for step in range(6):
        optimizer.zero_grad()
        loss(step).backward()
        am.step(lambda step=step: loss(100 + step))
        optimizer.step()
    return net.state_dict(), am.strengths()


def main():
    results, fits, fit_imputer = {}, [], NetworkImputer.__call__
    NetworkImputer.__call__ = lambda self, split: fits.append(split) or fit_imputer(self, split)

    def run(name, module, data, callback, resume=None, strategy="ddp", **options):
        fitter = trainer(*([callback] if callback else []), devices=2, strategy=strategy, **options)
        fitter.fit(module, data, ckpt_path=resume)
        results[name] = (dict(module.named_parameters()), (callback or module).strengths())
        return fitter

    future = loader(seed=1, batch_size=4, sampler=Shard())
    run(
        "sharded",
        Host(),
        loader(batch_size=4, sampler=Shard()),
        AMCallback(future, every=1),
        precision="64-true",
        use_distributed_sampler=False,
    )
    run(
        "second pass",
        Host(lambda: nn.Sequential(network(), nn.Dropout(0.2))),
        loader(shuffle=True),
        AMCallback(every=1),
        accumulate_grad_batches=2,
    )
    run("unused", Host(Routed), loader(), AMCallback(every=1), strategy="ddp_find_unused_parameters_true")

    run("steered", Disagreeing(), loader(), AMCallback(every=1), max_epochs=4)

    data = AMDataModule(blobs(), network, batch_size=4, imputer={"epochs": 2}, transform=lambda batch: batch)
    run("own module", Host(), data, AMCallback(every=1, floor=0))
    run("as the folds chose", Host(), data, AMCallback())
    torch.manual_seed(int(os.environ["LOCAL_RANK"]))
    run("whole method", AMModule(network(), every=1, strength_lr=0.01), data, None)

    run("unbroken", Host(), loader(), AMCallback(every=2, lr=0.01), max_epochs=4)
    run("first half", Host(), loader(), AMCallback(every=2, lr=0.01)).save_checkpoint("half.ckpt")
    last = run("resumed", Host(), loader(), AMCallback(every=2, lr=0.01), resume="half.ckpt", max_epochs=4)
    saved = {"runs": results, "fits": len(fits), "predictions": torch.from_numpy(data.imputation.predictions)}
    saved["plain loop"] = plain_loop(slice(last.global_rank, None, 2), nn.parallel.DistributedDataParallel)
    torch.save(saved, Path(f"rank{last.global_rank}.pt"))
    last.strategy.barrier()


if __name__ == "__main__":
    main()
