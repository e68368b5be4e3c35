"""Training, validation and test rows without a future: the base of `AMDataModule`, and the baselines' data."""

from typing import Any

import lightning.pytorch as L
import pytorch_lightning
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from automodel.defaults import RECIPE
from automodel.errors import InputError, check_integer
from automodel.fitting.fields import AsPairs, Layout
from automodel.fitting.randomness import CPU, forked_randomness
from automodel.fitting.rows import Rows, check_dataset, flat_if_single, read_rows
from automodel.fitting.runtime.loaders import Finish, Relabel, Serve, ordered_loader, shuffled_loader
from automodel.imputation.weights import check_weights
from automodel.seeds import derive_seed

TRAIN, VAL, TEST = "training set", "validation set", "test set"

# A Trainer accepts only datamodules from its own import name, so this one is from both.
_OtherDataModule: Any = pytorch_lightning.LightningDataModule


class PlainDataModule(L.LightningDataModule, _OtherDataModule):
    """Serves datasets of pairs (x, y) or of dicts, in an order that depends on the seed and the epoch alone."""

    def __init__(
        self,
        train_set: Dataset[Any],
        val: Dataset[Any] | None = None,
        test: Dataset[Any] | None = None,
        *,
        batch_size: int = RECIPE["batch_size"],
        num_workers: int = 0,
        seed: int = 0,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        check_integer("batch_size", batch_size, 1)
        check_integer("num_workers", num_workers, 0)
        check_integer("seed", seed, 0)
        given = {TRAIN: train_set, VAL: val, TEST: test}
        self._datasets: dict[str, Any] = {
            name: data for name, data in given.items() if name == TRAIN or data is not None
        }
        for name, dataset in self._datasets.items():
            check_dataset(dataset, name)
        self.batch_size, self._num_workers, self._seed = batch_size, num_workers, seed
        self._weights = None if weights is None else check_weights(weights, len(self._datasets[TRAIN]), "weight")
        self._layouts: dict[str, Layout | None] = {}
        self._read: dict[str, Rows] = {}
        if val is None:
            self.__dict__["val_dataloader"] = None  # Lightning's sign that there is nothing to validate on.

    def train_dataloader(self) -> DataLoader[Any]:
        # On resuming, Lightning starts the loader before it tells the sampler the epoch.
        trainer: Any = self.trainer
        epoch = 0 if trainer is None else trainer.fit_loop.epoch_progress.current.processed
        return self._shuffled_loader("current", epoch=epoch, serve=self._serving())

    def _serving(self) -> Serve | None:
        return None

    def val_dataloader(self) -> DataLoader[Any]:
        return self._ordered_loader(VAL)

    def test_dataloader(self) -> DataLoader[Any]:
        if TEST not in self._datasets:
            raise InputError("This datamodule has no test set. Pass it test=..., or give the Trainer a dataloader.")
        return self._ordered_loader(TEST)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    @property
    def _device(self) -> torch.device:
        return CPU if self.trainer is None else self.trainer.strategy.root_device

    def _rows(self, name: str) -> Rows:
        if name not in self._read:
            dataset, layout = self._datasets[name], self._layout(name)
            rows = read_rows(dataset if layout is None else AsPairs(dataset, layout), name)
            self._read[name] = rows.weighted(self._weights if name == TRAIN else None)
        self._read[name] = self._read[name].on(self._device)
        return self._read[name]

    def _layout(self, name: str) -> Layout | None:
        """That of a set whose rows are dicts."""
        if name not in self._layouts:
            with forked_randomness(0):
                self._layouts[name] = Layout.of(self._datasets[name][0])
        return self._layouts[name]

    def _finish(self, name: str) -> Finish | None:
        return None if (layout := self._layout(name)) is None else layout.joined

    def targets(self, name: str = TRAIN) -> Tensor:
        """Those of the training set, or of another."""
        return flat_if_single(self._rows(name).targets).cpu()

    def counted_targets(self) -> Tensor:
        """Those of the training rows that have some weight."""
        return self.targets() if self._weights is None else self.targets()[torch.from_numpy(self._weights > 0)]

    def _shuffled_loader(
        self, stream: str, epoch: int = 0, relabel: Relabel | None = None, serve: Serve | None = None
    ) -> DataLoader[Any]:
        world = (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        seed = derive_seed(self._seed, stream)
        return shuffled_loader(
            self._rows(TRAIN),
            self.batch_size,
            seed,
            world=world,
            epoch=epoch,
            relabel=relabel,
            serve=serve,
            finish=self._finish(TRAIN),
            num_workers=self._num_workers,
        )

    def _ordered_loader(self, name: str) -> DataLoader[Any]:
        return ordered_loader(self._rows(name), self.batch_size, self._num_workers, self._finish(name))
