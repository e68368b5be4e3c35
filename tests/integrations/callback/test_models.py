import warnings

import pytest
import torch
from lightning.pytorch.callbacks import BaseFinetuning, ModelCheckpoint
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from automodel import AMCallback
from tests.toys import Host, assert_identical, assert_learned, loader, network, sgd, trainer


def fit(module, *others, data=None, options=None, **trainer_options):
    callback = AMCallback(**{"every": 1, **(options or {})})
    trainer(callback, *others, **trainer_options).fit(module, data or loader())
    return callback.strengths()


def test_by_default_only_trainable_matrices_in_the_optimizer_are_penalised():
    def make():
        frozen, outside = nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 4)
        return nn.Sequential(frozen, outside, nn.LayerNorm(4), nn.Linear(4, 3, bias=False))

    strengths = fit(Host(make, lambda parameters: sgd(list(parameters)[4:])))
    assert list(strengths) == ["net.3.weight"]
    assert_learned(strengths)


@pytest.mark.parametrize(("per", "distinct"), [("tensor", 2), ("model", 1)])
def test_a_predicate_and_a_shared_strength(per, distinct):
    options = {"params": lambda name, parameter: name.startswith("net.2"), "per": per, "initial_strength": 0.01}
    strengths = fit(Host(), options=options)
    assert list(strengths) == ["net.2.weight", "net.2.bias"]
    assert len({strength.item() for strength in strengths.values()}) == distinct


def test_a_tied_weight_is_penalised_once():
    def make():
        net = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
        net[1].weight = net[0].weight
        return net

    plain, penalised = (Host(make) for _ in range(2))
    sign = plain.net[0].weight.detach().sign()
    trainer(max_steps=1).fit(plain, loader())
    assert list(fit(penalised, options={"lr": 0, "initial_strength": 0.5}, max_steps=1)) == ["net.0.weight"]
    torch.testing.assert_close(plain.net[0].weight - penalised.net[0].weight, 0.1 * 0.5 * sign)


class Thaw(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.net[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 2:
            self.unfreeze_and_add_param_group(module.net[0], optimizer)

    def on_train_start(self, trainer, module):
        # On resuming, BaseFinetuning restores the optimizer's groups but freezes the layer again.
        if trainer.current_epoch > 2:
            self.make_trainable(module.net[0])


@pytest.mark.parametrize("per", ["weight", "model"])
@pytest.mark.parametrize("resumed_after", [0, 2])
def test_a_layer_unfrozen_later_joins_and_resumes(tmp_path, per, resumed_after):
    def run(epochs, resume=None):
        module = Host(optimizer=lambda parameters: sgd(item for item in parameters if item.requires_grad))
        callback = AMCallback(every=1, per=per, initial_strength=0.01)
        saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        trainer(callback, Thaw(), saver, max_epochs=epochs, enable_checkpointing=True).fit(
            module, loader(), ckpt_path=resume
        )
        return module.state_dict(), callback.strengths()

    unbroken = run(4)
    assert list(unbroken[1]) == ["net.2.weight", "net.0.weight"]
    assert_learned(unbroken[1])
    assert_identical(run(4, tmp_path / f"epoch={resumed_after}.ckpt"), unbroken)


def test_a_layer_frozen_later_keeps_its_weights():
    class Freezing(Host):
        def on_train_epoch_end(self):
            self.net[0].requires_grad_(False)
            history.append(self.net[0].weight.clone())

    history = []
    assert_learned(fit(Freezing()))
    assert_identical(*history)


def test_a_parameter_may_be_unused_in_a_step():
    class Routed(nn.Module):
        def __init__(self):
            super().__init__()
            self.experts = nn.ModuleList(nn.Linear(4, 3) for _ in range(3))

        def forward(self, inputs):
            return self.experts[int(inputs[0, 3] > 0)](inputs)

    module = Host(Routed)
    strengths = fit(module, max_epochs=4)
    assert not strengths.pop("net.experts.2.weight").any()
    assert_learned(strengths)
    assert_identical(module.net.experts[2].weight, Host(Routed).net.experts[2].weight)


@pytest.mark.parametrize("window", [1, 2])
def test_sparse_embeddings_keep_sparse_gradients(window):
    tokens = DataLoader(TensorDataset(torch.arange(48) % 7, torch.arange(48) % 3), 4)

    def run(sparse, optimizer, options):
        module = Host(lambda: nn.Embedding(9, 3, sparse=sparse), optimizer)
        return module.net.weight, fit(module, data=tokens, options=options, accumulate_grad_batches=window)

    weight, strengths = run(True, lambda parameters: torch.optim.SparseAdam(list(parameters), lr=0.1), {})
    assert_learned(strengths)
    assert_identical(weight[7:], Host(lambda: nn.Embedding(9, 3)).net.weight[7:])
    # With the weights held still, both layouts see the same gradients.
    torch.testing.assert_close(*(run(sparse, lambda p: torch.optim.SGD(p, lr=0), {})[1] for sparse in (True, False)))


def test_parameter_groups_give_the_same_result_as_one():
    grouped = Host(optimizer=lambda parameters: sgd([{"params": [parameter]} for parameter in parameters]))
    assert_identical(fit(grouped), fit(Host()))


def test_lazy_layers():
    assert fit(Host(lambda: nn.LazyLinear(3)))["net.weight"].shape == (3, 4)


@pytest.mark.parametrize("whole", [False, True], ids=["inner network", "whole module"])
def test_torch_compile_changes_neither_names_nor_results(tmp_path, whole):
    def make():
        return Host(lambda: nn.Sequential(nn.BatchNorm1d(4), network()))

    eager, module, callback = make(), make(), AMCallback(every=1)
    expected = fit(eager)
    if whole:
        module = torch.compile(module, backend="aot_eager")
    else:
        module.net = torch.compile(module.net, backend="aot_eager")
    trainer(callback).fit(module, loader())
    torch.testing.assert_close(callback.strengths(), expected)
    torch.testing.assert_close(list(module.buffers()), list(eager.buffers()))


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.net, self.reentrant = network(), reentrant

    def forward(self, inputs):
        return self.net[2](checkpoint(self.net[:2], inputs.requires_grad_(), use_reentrant=self.reentrant))


def test_activation_checkpointing_works_unless_it_is_reentrant():
    assert_identical(list(fit(Host(lambda: Checkpointed(False))).values()), list(fit(Host()).values()))
    module = Host(lambda: Checkpointed(True))
    with pytest.raises(ValueError, match="use_reentrant=False"):
        fit(module)
    assert_identical(list(module.parameters()), list(Host().parameters()))


@pytest.mark.parametrize("window", [1, 2])
def test_training_step_may_return_none(window):
    class Picky(Host):
        def training_step(self, batch):
            return None if batch[0][0, 3] > 0.5 else super().training_step(batch, 0)

    plain, held = Picky(), Picky()
    trainer(accumulate_grad_batches=window, max_epochs=4).fit(plain, loader())
    fit(held, options={"lr": 0}, accumulate_grad_batches=window, max_epochs=4)
    assert_identical(held.state_dict(), plain.state_dict())
    assert_learned(fit(Picky(), accumulate_grad_batches=window, max_epochs=8))


@pytest.mark.parametrize(("decayed", "count"), [("weight", 1), ("bias", 0)])
def test_weight_decay_on_a_penalised_tensor_is_mentioned_once(decayed, count):
    def optimizer(parameters):
        groups = [{"params": [p], "weight_decay": 0.1 * ((p.ndim > 1) == (decayed == "weight"))} for p in parameters]
        return torch.optim.AdamW(groups)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(Host(optimizer=optimizer))
    assert sum("weight decay" in str(warning.message) for warning in caught) == count


def test_complex_weights_are_left_alone():
    module = Host()
    module.spectrum = nn.Parameter(torch.ones(2, 2, dtype=torch.cfloat))
    assert list(fit(module, max_steps=1)) == ["net.0.weight", "net.2.weight"]


def test_a_lazy_layer_may_stay_unused():
    module = Host()
    module.spare = nn.LazyLinear(4)
    assert list(fit(module)) == ["net.0.weight", "net.2.weight"]


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize("normalise", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_the_scale_of_weight_norm_is_left_alone(normalise):
    assert [strength.shape for strength in fit(Host(lambda: normalise(nn.Linear(4, 3)))).values()] == [(3, 4)]


@pytest.mark.parametrize("options", [{"floor": 1}, {"floor": 1, "per": "model"}, {"initial_strength": 0.1}], ids=str)
def test_embedding_rows_that_the_data_never_reads_are_kept(options):
    tokens = DataLoader(TensorDataset(torch.arange(48) % 7, torch.arange(48) % 3), 4)
    start, plain, module = (Host(lambda: nn.Embedding(9, 3)) for _ in range(3))
    trainer().fit(plain, tokens)
    fit(module, data=tokens, options=options)
    assert_identical(module.net.weight[7:], start.net.weight[7:])
    assert not torch.allclose(module.net.weight[:7], plain.net.weight[:7])


def test_the_weights_of_an_input_that_is_always_zero_are_kept():
    module, rows = Host(), loader()
    rows.dataset.tensors[0][:, 3] = 0
    strength = fit(module, data=rows, options={"floor": 1})["net.0.weight"]
    assert_identical(module.net[0].weight[:, 3], Host().net[0].weight[:, 3])
    assert strength[:, :3].min() > 0
