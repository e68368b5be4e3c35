import pytest
import pytorch_lightning
import torch
from lightning.pytorch import strategies

from automodel import AMCallback, Regularizer
from tests.toys import Host, assert_identical, blobs, loader, sgd, trainer


class Manual(Host):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False


class OwnIterator(Host):
    def training_step(self, dataloader_iter):
        return super().training_step(next(dataloader_iter)[0], 0)


class TwoLooks(torch.optim.SGD):
    def step(self, closure):
        closure()
        return super().step(closure)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Manual, {}, "manual optimization.*Regularizer"),
        (OwnIterator, {}, "dataloader_iter.*batch_idx"),
        (lambda: Host(optimizer=torch.optim.LBFGS), {}, "LBFGS.*first-order"),
        (lambda: Host(optimizer=TwoLooks), {}, "two backward passes.*Regularizer"),
        (Host, {"params": lambda name, parameter: False}, "no parameter to penalise"),
    ],
)
def test_a_set_up_is_refused_before_any_weight_changes(make, options, message):
    module = make()
    with pytest.raises(ValueError, match=message):
        trainer(AMCallback(**options)).fit(module, loader())
    assert_identical(module.state_dict(), Host().state_dict())


@pytest.mark.parametrize("api", [strategies, pytorch_lightning.strategies])
@pytest.mark.parametrize(
    ("name", "message"),
    [("FSDPStrategy", "FSDP"), ("ModelParallelStrategy", "FSDP"), ("DeepSpeedStrategy", "DeepSpeed")],
)
def test_sharding_is_refused(api, name, message):
    # These need a GPU or DeepSpeed to start, so a real Trainer is given an instance that was never initialised.
    fitter, callback = trainer(), AMCallback()
    fitter._accelerator_connector.strategy = object.__new__(type("Subclass", (getattr(api, name),), {}))
    with pytest.raises(ValueError, match=f"{message}.*strategy='ddp'"):
        callback.setup(fitter, Host(), "fit")


@pytest.mark.parametrize("wraps_model", [True, False])
def test_opacus_is_refused(wraps_model):
    opacus, module = pytest.importorskip("opacus"), Host()
    if wraps_model:
        module.net = opacus.GradSampleModule(module.net)
        with pytest.raises(ValueError, match="Opacus"):
            module.training_step(blobs()[:8], 0).backward() or Regularizer(module.parameters()).step(list)
    else:
        private = {"noise_multiplier": 1, "max_grad_norm": 1, "expected_batch_size": 8}
        module.make_optimizer = lambda parameters: opacus.optimizers.DPOptimizer(sgd(parameters), **private)
    with pytest.raises(ValueError, match=r"Opacus.*weight_decay"):
        trainer(AMCallback()).fit(module, loader())


def test_two_callbacks_are_refused():
    class Another(AMCallback):
        pass

    with pytest.raises(ValueError, match="two AMCallbacks"):
        trainer(AMCallback(), Another()).fit(Host(), loader())


@pytest.mark.parametrize(
    "options",
    [{"penalty": "L3"}, {"per": None}, {"rule": "sgd"}, {"every": 0}, {"lr": "1e-3"}, {"params": ["net.0.weight"]},
     {"loss_fn": "cross_entropy"}, {"future": blobs()}, {"future": iter([])}, {"future": 3}, {"monitor": 1},
     {"mode": "up"}, {"mode": "max"}, {"toward": "one"}],
    ids=lambda options: next(iter(options)),
)  # fmt: skip
def test_an_invalid_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        AMCallback(**options)


def test_there_are_no_strengths_before_a_fit():
    with pytest.raises(ValueError, match=r"trainer\.fit first"):
        AMCallback().strengths()
