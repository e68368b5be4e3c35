"""What decides how much penalty there is."""

import logging

import lightning.pytorch as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from automodel import AMCallback
from automodel.fitting.regularizers.learned_penalty import LearnedPenalty
from automodel.fitting.regularizers.mix import Mix
from automodel.fitting.schedule import ScheduleFollower
from automodel.integrations.lightning.callback.amount import MILD_MULTIPLE
from automodel.integrations.lightning.callback.validation import find_figure, read_figure
from automodel.integrations.lightning.protocols import Guidance
from tests.toys import Host, assert_identical, assert_learned, loader, trainer


class Scripted(Host):
    """Its validation figure moves by `slope` in each epoch, while its training loss falls."""

    def __init__(self, name="val_loss", slope=0.1):
        super().__init__()
        self.name, self.slope = name, slope

    def val_dataloader(self):
        return loader(8)

    def validation_step(self, batch, batch_idx):
        figure = torch.tensor(0.5 + self.slope * self.current_epoch)
        return figure if self.name is None else self.log(self.name, figure)


def fit(module, *others, data=None, **options):
    trainer(callback := AMCallback(**options), *others, max_epochs=4).fit(module, data or loader())
    return callback


def test_without_overfitting_the_run_is_a_plain_one_and_takes_no_future_step():
    plain, module = Scripted(slope=-0.1), Scripted(slope=-0.1)
    trainer(max_epochs=4).fit(plain, loader())
    callback = fit(module, loss_fn=lambda *_: pytest.fail("a future step was taken"))
    assert callback.multiple == 0
    assert not any(strength.any() for strength in callback.strengths().values())
    assert_identical(module.state_dict(), plain.state_dict())


def test_it_lowers_the_validation_loss_of_a_model_that_learns_noise():
    class Wide(Host):
        def validation_step(self, batch, batch_idx):
            self.log("val/loss", self.training_step(batch, batch_idx))

    def final_loss(*callbacks):
        module = Wide(lambda: torch.nn.Linear(60, 3), lambda parameters: torch.optim.Adam(parameters, 0.03))
        train, held_out = (TensorDataset(torch.randn(rows, 60), torch.randint(3, (rows,))) for rows in (64, 256))
        fitter = trainer(*callbacks, max_epochs=20)
        fitter.fit(module, DataLoader(train, 16), DataLoader(held_out, 256))
        return fitter.callback_metrics["val/loss"]

    assert final_loss(AMCallback()) < 0.7 * final_loss()


@pytest.mark.filterwarnings("ignore:The name .odd.")
@pytest.mark.parametrize(
    ("name", "slope", "options", "rises"),
    [(None, 0.1, {}, True), ("loss", 0.1, {}, True), ("val_acc", 0.1, {}, False), ("val_acc", -0.1, {}, True),
     ("odd", 0.1, {"monitor": "odd"}, True), ("odd", 0.1, {"monitor": "odd", "mode": "max"}, False)],
)  # fmt: skip
def test_the_figure_and_its_direction(name, slope, options, rises):
    assert (fit(Scripted(name, slope), **options).multiple > 0) == rises


def test_the_direction_is_that_of_early_stopping():
    assert fit(Scripted("odd"), EarlyStopping("odd", mode="max"), monitor="odd").multiple == 0


@pytest.mark.parametrize(
    ("names", "expected"),
    [(["train/loss", "val/acc", "val/loss"], "val/loss"), (["valid_loss_0", "valid_loss"], "valid_loss"),
     (["val_loss_step", "val_loss_epoch"], "val_loss_epoch"), (["val_kl_loss", "val_total_loss"], "val_total_loss"),
     (["ptl/val_loss", "train_loss"], "ptl/val_loss"), (["val_acc", "val_MAE"], "val_MAE"), (["valLoss"], "valLoss"),
     (["val/acc_best", "val/acc_top1"], "val/acc_top1"), (["value_loss", "test_loss", "loss"], None),
     (["val_kl_loss", "val_recon_loss"], "val_recon_loss"), (["val_BinaryAUROC", "val_neg_mse"], "val_BinaryAUROC")],
)  # fmt: skip
def test_the_loss_is_found_by_its_name(names, expected):
    assert find_figure(names) == expected


@pytest.mark.parametrize(
    ("others", "expected"),
    [([], "val_q"), (["val_d_loss", "val_g_loss"], "val_q"), (["val_loss", "val_d_loss"], "val_loss"),
     (["val_loss/dataloader_idx_0", "val_loss/dataloader_idx_1"], "val_loss/dataloader_idx_0")],
)  # fmt: skip
def test_without_a_whole_loss_the_figure_is_the_one_that_the_project_watches(others, expected):
    assert find_figure(["val_q", *others], watched=["val_q"]) == expected


def test_the_direction_is_the_names_and_then_the_checkpoints_and_a_guess_is_announced():
    for name, hint, expected in (("val_brier_score", None, 0.25), ("val_acc", "min", 0.75), ("rougeL", None, 0.75)):
        assert read_figure({name: 0.25}, name, None, hint) == expected
    with pytest.warns(UserWarning, match="mode='max'"):
        read_figure({"val_neg_mse": 0.25}, "val_neg_mse", None)
    callback = AMCallback(monitor="odd")
    saver = ModelCheckpoint(monitor="odd", mode="max", save_top_k=0)
    trainer(callback, saver, max_epochs=3, enable_checkpointing=True).fit(Scripted("odd"), loader())
    assert callback.multiple == 0


def test_a_returned_accuracy_is_not_taken_for_a_loss():
    class Returning(Scripted):
        def validation_step(self, batch, batch_idx):
            self.log("val_acc", accuracy := torch.tensor(0.5 + 0.1 * self.current_epoch))
            return accuracy

    assert fit(Returning()).multiple == 0


def test_a_second_fit_may_log_other_names():
    module, callback = Scripted(), AMCallback()
    for module.name in ("val_loss", "val/nll"):
        trainer(callback, max_epochs=1).fit(module, loader())
    assert callback.state_dict()["amount"]["figure"] == "val/nll"


def test_a_missing_figure_is_explained():
    with pytest.raises(ValueError, match="Did you mean val_loss"):
        fit(Scripted(), monitor="val_los")
    with pytest.raises(ValueError, match="needs validation"):
        fit(Host(), monitor="val_loss")
    with pytest.warns(UserWarning, match="no validation loss"):
        callback = fit(Scripted("odd"), every=1)
    assert callback.multiple == MILD_MULTIPLE
    assert_learned(callback.strengths())


@pytest.mark.parametrize("options", [{"floor": 0}, {"lr": 0.01}, {"rule": "mean"}, {"future": loader()}], ids=list)
def test_an_explicit_option_gets_the_full_penalty_whatever_validation_says(options):
    assert fit(Scripted(slope=-0.1), **options).multiple == 1


@pytest.mark.parametrize(("multiple", "monitor", "expected"), [(0.7, None, 0.7), (0, None, 0), (0.7, "val_loss", 0)])
def test_the_folds_decide_unless_a_figure_is_named(multiple, monitor, expected):
    class Guiding(L.LightningDataModule):
        def train_dataloader(self):
            return loader()

        def val_dataloader(self):
            return loader(8)

        def guidance(self):
            return Guidance(Mix({"penalty": (LearnedPenalty(), multiple)}), None)

    callback = fit(Scripted(slope=-0.1), data=Guiding(), monitor=monitor)
    assert callback.multiple == expected
    assert (callback.strengths()["net.0.weight"].min() > 0) == (expected > 0)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_steered_run_resumes_exactly(tmp_path):
    def run(folder, checkpoint=None):
        module, callback = Scripted(), AMCallback(every=2)
        saver = ModelCheckpoint(tmp_path / folder, "{epoch}", save_top_k=-1, save_on_train_epoch_end=True)
        fitter = trainer(callback, saver, max_epochs=5, check_val_every_n_epoch=1, enable_checkpointing=True)
        fitter.fit(module, loader(), ckpt_path=checkpoint, weights_only=True)
        return module.state_dict(), callback.strengths(), callback.multiple

    unbroken = run("a")
    assert_learned(unbroken[1])
    assert_identical(run("b", tmp_path / "a" / "epoch=2.ckpt"), unbroken)


@pytest.mark.parametrize("floor", [0, 1])
def test_a_version_1_state_goes_on_at_full_strength_with_its_floor(floor):
    def go_on(state, **options):
        callback = AMCallback(every=1, **options)
        callback.load_state_dict(state)
        trainer(callback).fit(Scripted(slope=-0.1), loader())
        return callback.strengths()

    state = fit(Host(), floor=floor, every=1).state_dict()
    learner = {key: state["regularizer"][key] for key in ("layout", "steps", "lr_scale", "states")} | {"version": 1}
    old = {key: state[key] for key in ("names", "stream", "peak_lr")} | {"version": 1, "regularizer": learner}
    assert_identical(go_on(old), go_on(state, floor=floor))


def test_neither_the_spelling_of_the_loss_nor_a_high_cap_on_epochs_matters():
    class Squared(Host):
        def training_step(self, batch, batch_idx):
            self.trainer.should_stop = self.global_step >= 17
            return self.loss(self.net(batch[0]), functional.one_hot(batch[1], 3).float())

    found = []
    for loss, cap in ((functional.mse_loss, 3), (lambda a, b: (a - b).square().mean(), 100_000)):
        module, callback = Squared(), AMCallback(every=2)
        module.loss = loss
        trainer(callback, max_epochs=cap).fit(module, loader())
        found.append(callback.strengths())
    assert_learned(found[0])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(
    ("make", "first", "last"),
    [(Host, "With a validation set", "0.3 times"), (Scripted, "steered by the validation loss", "steered by val_loss")],
)
def test_it_says_one_line_at_the_start_and_one_at_the_end(caplog, monkeypatch, make, first, last):
    monkeypatch.setattr(
        "automodel.integrations.lightning.callback.callback.rank_zero_info", logging.getLogger("lines").warning
    )
    fit(make())
    opening, closing = (record.message for record in caplog.records if record.name == "lines")
    assert all(part in opening for part in ("42 weights in 2 tensors", "the training data again", first))
    assert last in closing


def test_a_learning_rate_on_the_device_is_followed_without_being_read():
    optimizer, follower = torch.optim.Adam(Host().parameters(), lr=torch.tensor(0.4)), ScheduleFollower()
    follower.scale(optimizer)
    optimizer.param_groups[0]["lr"].fill_(0.1)
    assert follower.scale(optimizer) == 0.25
    with FakeTensorMode():  # Reading a fake tensor raises.
        optimizer.param_groups[0]["lr"] = torch.ones((), device="cuda")
        assert ScheduleFollower().scale(optimizer).is_cuda
