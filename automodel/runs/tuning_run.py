"""A run that fine-tunes a pretrained backbone, if held-out rows show that this beats leaving it frozen."""

import copy
import logging
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader, Subset

from automodel.arrays import Array
from automodel.data.splits import DataSplits
from automodel.errors import InputError, check_number
from automodel.fitting.heads.fit import FOLDS, FittedHeads, fit_heads
from automodel.fitting.tasks import TASKS
from automodel.imputation.folding import Folding
from automodel.imputation.record import WEIGHTS
from automodel.integrations.lightning.module import AMModule
from automodel.integrations.lightning.plain_data import PlainDataModule
from automodel.integrations.lightning.resuming import Stopwatch
from automodel.models.encoders.features import BATCH
from automodel.models.heads import Features
from automodel.runs.encoders import encoder_device, encoding_for
from automodel.runs.network_run import NetworkRun
from automodel.runs.outcome import Outcome
from automodel.runs.phases import build_phases
from automodel.runs.settings import Job
from automodel.runs.trainers import build_trainer
from automodel.selection.chooser import Choice
from automodel.serving.stored import Member

log = logging.getLogger(__name__)

FROZEN, TUNED = "frozen", "fine-tuned"
LONGEST_GRADIENT = 1.0  # A head that is sure already sends large gradients into the backbone at each mistake.


class TuningModule(AMModule):
    """A timm model, whose backbone learns at `backbone_rate` times its head's rate."""

    backbone_rate = 1.0

    def configure_optimizers(self) -> Any:
        usual = super().configure_optimizers()
        head = set(_head(self.model).parameters())
        groups = [
            {"params": [weight for weight in self.model.parameters() if (weight in head) == is_head], "lr": rate}
            for is_head, rate in ((True, self._schedule.lr), (False, self._schedule.lr * self.backbone_rate))
        ]
        optimizer = torch.optim.SGD(groups, momentum=self._schedule.momentum)
        scheduler = LambdaLR(optimizer, usual["lr_scheduler"]["scheduler"].lr_lambdas[0])  # type: ignore[index, union-attr]
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = LONGEST_GRADIENT if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_train_epoch_start(self) -> None:
        # The head was fitted to features with the pretrained statistics, which small batches would overwrite.
        for layer in self.model.modules():
            layer.train(not isinstance(layer, nn.modules.batchnorm._BatchNorm))


class TuningRun(NetworkRun):
    """The heads on the frozen features are the imputers, and the start of the network's own head."""

    def __init__(self, job: Job, splits: DataSplits) -> None:
        check_number("model.backbone_rate", rate := job.config.model["backbone_rate"], positive=True)
        super().__init__(job, splits, build_phases(job.config, splits, TuningModule))
        self.job, self.splits, self.module = job, splits, self.phases[-1].module
        self.module.backbone_rate = rate
        _head(self.module.model)

    def fit(self) -> Outcome:
        start, config, model = time.perf_counter(), self.job.config, self.module.model
        batches = (images for images, _ in DataLoader(self.splits.train, BATCH))
        rows, device = len(self.splits.train), encoder_device(config)
        features = Features(encoding_for(config).anything(_BeforeHead(model), batches, rows, device))
        choice = self._trial(features)
        log.info("Backbone: %s.", choice)
        heads = self._start_from(features, np.arange(rows), self.module)
        frozen = {name: tensor.clone() for name, tensor in model.state_dict().items()}
        # Sets are calibrated on the frozen model, so it stays beside a fine-tuned one to make them.
        kept: Any = {WEIGHTS + name: tensor.numpy() for name, tensor in frozen.items()} | heads.units
        imputation = replace(heads.imputation, models=(kept,) * (choice.chosen == TUNED))
        outcome = super().fit() if choice.chosen == TUNED else Outcome(Member(frozen, **heads.units), {}, None)
        metrics = {"seconds": time.perf_counter() - start, "choices": {"backbone": asdict(choice)}}
        return replace(outcome, metrics=metrics, imputation=imputation)

    def _trial(self, features: Features) -> Choice:
        """The whole fit on all but one fold, beside its frozen start."""
        config, train, splits = self.job.config, self.splits.train, self.splits
        everything = np.ones(len(train), bool)
        split = Folding.of(everything, splits.groups, splits.order, lambda: None, FOLDS, config.seed).splits[0]
        final = self.phases[-1]
        module, callback = copy.deepcopy((self.module, final.callbacks[0]))
        heads = self._start_from(features, split.future, module)
        known, weights = Subset(train, split.future.tolist()), _take(splits.weights, split.future)
        data = PlainDataModule(known, batch_size=final.data.batch_size, seed=config.seed, weights=weights)
        phase = replace(final, name="trial", module=module, data=data, callbacks=[callback])
        trainer = build_trainer(self.job, phase, Stopwatch())
        log.info("Trying to fine-tune, on %d of the images: %d epochs", len(split.future), phase.epochs)
        trainer.fit(module, datamodule=data, ckpt_path=self.folder.checkpoint(phase.name), weights_only=True)
        with torch.no_grad():
            module.to(trainer.strategy.root_device).eval()
            held_out = DataLoader(Subset(train, split.held_out.tolist()), BATCH)
            tuned = torch.cat([module.predict_step(batch).cpu() for batch in held_out]).numpy()
        predictions = {FROZEN: heads.predict(features[split.held_out]), TUNED: tuned}
        targets = heads.task.as_array(train.tensors[1][split.held_out])
        losses = {name: heads.task.family.held_out_losses(each, targets) for name, each in predictions.items()}
        return trainer.strategy.broadcast(Choice.among(losses, FROZEN))

    def _start_from(self, features: Features, rows: Array, module: Any) -> FittedHeads:
        """Fit linear heads to these rows, and make their sum the module's head."""
        splits, seed = self.splits, self.job.config.seed
        targets = TASKS[splits.task].as_array(splits.train.tensors[1][rows])
        by_row: dict[str, Any] = {name: _take(getattr(splits, name), rows) for name in ("weights", "groups", "order")}
        heads = fit_heads(features[rows], targets, splits.task, splits.classes, seed=seed, curved=False, **by_row)
        slopes = heads.model.slopes * heads.model.scale[:, None]
        _head(module.model).load_state_dict(
            {"weight": slopes.T, "bias": heads.model.bias - heads.model.centre @ slopes}
        )
        return heads


class _BeforeHead(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        taken: list[Tensor] = []
        with _head(self.model).register_forward_pre_hook(lambda layer, inputs: taken.append(inputs[0])):
            self.model(images)
        return taken[0]


def _take(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


def _head(model: Any) -> nn.Linear:
    if not isinstance(head := model.get_classifier(), nn.Linear) or head.bias is None:
        raise InputError("This backbone does not end in a linear layer. Choose another, or model.backbone_rate=null.")
    return head
