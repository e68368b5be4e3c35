"""`AMTrainerCallback` under a real `transformers.Trainer`."""

import io
from itertools import cycle

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, IterableDataset

import automodel
from automodel.estimation.steering import FIRST_MULTIPLE
from automodel.fitting.parameters import NamedLearner
from tests.reference import Reference
from tests.toys import assert_identical, assert_learned, blobs, network

transformers = pytest.importorskip("transformers")
pytest.importorskip("accelerate")


@pytest.fixture(autouse=True)
def _no_collection(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # Each Trainer calls it, which takes longer than its training.


class Model(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Dropout(dropout), network())

    def forward(self, inputs, labels):
        return {"loss": functional.cross_entropy(logits := self.net(inputs), labels), "logits": logits}


class InOrder(transformers.Trainer):
    """With a loss of its own, which the future gradient must share."""

    def _get_train_sampler(self, *args):
        return None

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return 2 * model(**inputs)["loss"]


def rows(seed=0, shift=0):
    return [{"inputs": inputs, "labels": (label + shift) % 3} for inputs, label in blobs(48, seed)]


def train(model, *callbacks, kind=transformers.Trainer, data=None, held_out=None, resume=None, **options):
    defaults = {"num_train_epochs": 2, "per_device_train_batch_size": 8, "learning_rate": 0.1, "save_strategy": "no"}
    arguments = transformers.TrainingArguments(
        "out", use_cpu=True, report_to="none", disable_tqdm=True, **defaults | options
    )
    trainer = kind(model, arguments, train_dataset=data or rows(), eval_dataset=held_out, callbacks=list(callbacks))
    trainer.train(resume)
    return model.state_dict()


@pytest.mark.parametrize(("window", "clip"), [(1, 0), (4, 0), (2, 0.3)])
def test_accumulation_and_clipping_equal_a_loop_with_the_reference_step(window, clip):
    future, options = DataLoader(rows(1), 8), {"every": 1, "lr": 0.05}
    callback = automodel.AMTrainerCallback(future, **options)
    settings = {"gradient_accumulation_steps": window, "max_grad_norm": clip, "lr_scheduler_type": "constant"}
    found = train(Model(), callback, kind=InOrder, optim="sgd", **settings)

    model, reference, batches, ahead = Model(), Reference(**options), list(DataLoader(rows(), 8)), cycle(future)
    weights, optimizer = [model.net[1][0].weight, model.net[1][2].weight], torch.optim.SGD(model.parameters(), 0.1)

    def gradients(part):
        optimizer.zero_grad()
        (sum(2 * model(**batch)["loss"] for batch in part) / len(part)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), clip or torch.inf)
        return [weight.grad for weight in weights]

    for start in 2 * list(range(0, len(batches), window)):
        part = batches[start : start + window]
        later = gradients([next(ahead) for _ in part])
        for weight, grad in zip(weights, reference.step(weights, gradients(part), later), strict=True):
            weight.grad = grad
        optimizer.step()
    assert_learned(callback.strengths())
    torch.testing.assert_close(
        (found, [*callback.strengths().values()]), (model.state_dict(), reference.strengths(weights))
    )


@pytest.mark.parametrize("bf16", [False, True])
def test_the_future_step_leaves_no_trace_and_has_the_trainers_precision(bf16):
    model, dtypes = Model(0.2), set()
    model.net.register_forward_hook(lambda module, inputs, output: dtypes.add(output.dtype))
    assert_identical(train(model, automodel.AMTrainerCallback(lr=0, every=1), bf16=bf16), train(Model(0.2), bf16=bf16))
    assert dtypes == {torch.bfloat16 if bf16 else torch.float32}


@pytest.mark.parametrize(("shift", "monitor"), [(0, None), (1, None), (1, "loss")])
def test_evaluation_steers_it(capsys, shift, monitor):
    callback = automodel.AMTrainerCallback(monitor=monitor)
    train(Model(), callback, held_out=rows(shift=shift), eval_strategy="epoch", learning_rate=0.03, num_train_epochs=3)
    assert (callback.multiple > 0) == bool(shift)
    assert capsys.readouterr().out.count("AMTrainerCallback: ") == 2


def test_evaluations_of_the_training_rows_do_not_steer_it():
    class Curious(transformers.Trainer):
        def evaluate(self, *args, **options):
            if "metric_key_prefix" not in options:
                super().evaluate(rows()[:8], metric_key_prefix="train")
            return super().evaluate(*args, **options)

    callback, sets = automodel.AMTrainerCallback(), {"train": rows()[:8], "dev": rows(shift=1)[:8]}
    train(Model(), callback, kind=Curious, held_out=sets, eval_strategy="epoch", learning_rate=0.03)
    assert callback.multiple == FIRST_MULTIPLE
    with pytest.raises(ValueError, match="eval_dev_loss"):
        train(Model(), automodel.AMTrainerCallback(monitor="loss"), held_out=sets, eval_strategy="epoch")


def test_a_high_cap_on_the_steps_of_a_stream_changes_nothing():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(rows())

    class Stop(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **given):
            control.should_training_stop = state.global_step >= 10

    def strengths(cap):
        callback = automodel.AMTrainerCallback(every=1)
        options = {"eval_strategy": "steps", "eval_steps": 3, "lr_scheduler_type": "constant", "max_steps": cap}
        train(Model(), callback, Stop(), data=Stream(), held_out=rows(shift=1)[:8], **options)
        return callback.strengths()

    assert_learned(short := strengths(100))
    assert_identical(strengths(100_000), short)


def test_a_resumed_run_equals_an_unbroken_one():
    def run(resume=None):
        callback = automodel.AMTrainerCallback(every=2)
        options = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 7}
        weights = train(Model(0.2), callback, held_out=rows(shift=1), resume=resume, **options)
        return weights, callback.strengths(), callback.multiple

    unbroken = run()
    assert_learned(unbroken[1])
    assert_identical(run("out/checkpoint-7"), unbroken)


def test_lora_penalises_the_adapters_alone_even_under_reentrant_checkpointing():
    peft = pytest.importorskip("peft")
    config = transformers.GPT2Config(vocab_size=11, n_positions=6, n_embd=8, n_layer=1, n_head=2)
    model = peft.get_peft_model(transformers.GPT2LMHeadModel(config), peft.LoraConfig(r=2, fan_in_fan_out=True))
    model.enable_input_require_grads()
    frozen = {name: value.clone() for name, value in model.state_dict().items() if "lora" not in name}
    callback, data = automodel.AMTrainerCallback(every=1), torch.randint(11, (32, 6))
    checkpointing = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}}
    after = train(model, callback, data=[{"input_ids": row, "labels": row} for row in data], **checkpointing)
    assert [name.split(".")[-3] for name in callback.strengths()] == ["lora_A", "lora_B"]
    assert_learned(callback.strengths())
    assert_identical({name: after[name] for name in frozen}, frozen)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="Did you mean floor"):
        automodel.AMTrainerCallback(flor=1)
    with pytest.raises(ValueError, match="needs validation"):
        train(Model(), automodel.AMTrainerCallback(monitor="eval_loss"))
    with pytest.raises(ValueError, match="two AMTrainerCallbacks"):
        train(Model(), automodel.AMTrainerCallback(), automodel.AMTrainerCallback())
    with pytest.raises(ValueError, match=r"trainer\.train first"):
        automodel.AMTrainerCallback().strengths()


@pytest.mark.parametrize("hook", ["on_step_begin", "on_pre_optimizer_step", "on_step_end"])
def test_the_checkpoint_made_on_sigterm_holds_the_strengths(hook, monkeypatch):
    jit = pytest.importorskip("transformers.trainer_jit_checkpoint").JITCheckpointCallback
    original, callback, before = getattr(jit, hook), automodel.AMTrainerCallback(every=1), {}

    def requested(self, args, state, control, **given):
        if state.global_step == 4 and not before:
            self.jit_manager.is_checkpoint_requested = True
            before.update(callback.strengths())
        original(self, args, state, control, **given)

    monkeypatch.setattr(jit, hook, requested)
    train(Model(), callback, enable_jit_checkpoint=True)
    saved = torch.load("out/checkpoint-4/automodel.pt", weights_only=True)
    assert_identical(NamedLearner.restore(Model(), saved, callback.options).strengths(), before)
    assert saved["regularizer"]["steps"] == 4


def test_its_messages_need_no_letter_beyond_ascii(monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    train(Model(), automodel.AMTrainerCallback())
    console.seek(0)
    assert "Mean strength" in console.read()
