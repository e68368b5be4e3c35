"""Running a second training step so that it leaves no trace in the model, or in what the model holds."""

import operator
import sys
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from automodel.errors import InputError
from automodel.estimation.internals import own_buffers, own_parameters, write_count

LARGE = 1 << 14  # elements. A tensor of this size is copied only if a real step has been seen to change it.
SAMPLE, SAMPLED_STEPS = 256, 8  # Reading values waits for the device, so only the first steps are watched that way.
LONGEST_SEARCHED, DEEPEST = 256, 5  # Longer containers are put back, but not their items; a step seldom edits those.

_MODULE_BOOKKEEPING = frozenset(vars(nn.Module())) | {"_parameters", "_buffers", "_modules"}
_PLAIN = (type(None), bool, int, float, str)
_future_steps = SimpleNamespace(running=0)


def is_future_step() -> bool:
    """Whether the code that asks is running for a future batch."""
    return _future_steps.running > 0


class ChangeWatcher:
    """Learns from real steps which of the large or trainable tensors a step changes, so that no others are copied."""

    def __init__(self) -> None:
        self._marks: list[tuple[Tensor, tuple[int, int], Tensor | None]] = []
        self._changing: set[int] = set()
        self._steps = 0

    def before_step(self, model: nn.Module) -> None:
        """Note how the tensors stand before a real training step."""
        self._steps += 1
        watched = (item for item in _state_of(model) if _is_ordinary(item) and _is_costly(item))
        sampled = self._steps <= SAMPLED_STEPS
        self._marks = [(item, _mark(item), _sample(item) if sampled else None) for item in watched]

    @contextmanager
    def future_step(self, model: nn.Module, others: Iterable[Any] = ()) -> Iterator[None]:
        """After that real step: `preserved_state` for one like it, during which `is_future_step` is true."""
        self._note_changes()
        _future_steps.running += 1
        try:
            with preserved_state(model, {id(tensor) for tensor, _, _ in self._marks} - self._changing, others):
                yield
            self._note_changes()  # What changes only on every nth call may have no real step watched.
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(
                    "This was raised in Auto-Modeling's future step, which runs the training step again on another "
                    "batch. Skip what must not run twice with `if not AMCallback.is_future_step():`."
                )
            raise
        finally:
            _future_steps.running -= 1
            self._marks = []

    def _note_changes(self) -> None:
        for tensor, mark, sample in self._marks:
            if _mark(tensor) != mark or (sample is not None and not torch.equal(sample, _sample(tensor))):
                self._changing.add(id(tensor))


@contextmanager
def preserved_state(model: nn.Module, constant: Collection[int] = (), others: Iterable[Any] = ()) -> Iterator[None]:
    """Undo what a step does to gradients, tensors, containers and attributes in the model, and drop what it logs.

    `constant` has the ids of tensors that need no copy, and `others` is state that the step can reach outside the
    model. Any backward pass must also happen inside, where the gradients start from none.
    """
    with ExitStack() as undo:
        for parameter in model.parameters():
            if parameter.requires_grad and not nn.parameter.is_lazy(parameter):
                undo.callback(setattr, parameter, "grad", parameter.grad)
                parameter.grad = None
        for item in _state_of(model, others):
            if isinstance(item, Tensor):
                if id(item) not in constant and _is_ordinary(item):
                    # The tensor keeps its identity, so the copy stands in wherever it is held or tied.
                    undo.callback(setattr, item, "data", item.data)
                    item.data = item.data.clone()
            elif isinstance(item, np.ndarray):
                undo.callback(np.copyto, item, item.copy())
            elif isinstance(item, torch.Generator):
                undo.callback(item.set_state, item.get_state())
            else:
                undo.callback(_refill, item, _contents(item))
        for module in model.modules():
            if hasattr(type(module), "log_dict"):
                vars(module).update(log=_ignore, log_dict=_ignore)
        yield


def _state_of(model: nn.Module, others: Iterable[Any] = ()) -> list[Any]:
    """Every tensor, small array, generator and container in reach. An object counts as the dict of its attributes."""
    found: list[Any] = []
    seen: set[int] = set()
    pending: deque[tuple[Any, int]] = deque((root, 0) for root in (*model.modules(), *others))
    while pending:
        item, depth = pending.popleft()
        if id(item) in seen:
            continue
        seen.add(id(item))
        inside: Collection[Any] = ()
        if isinstance(item, Tensor | torch.Generator):
            found.append(item)
        elif isinstance(item, nn.Module):
            if isinstance(item, nn.modules.lazy.LazyModuleMixin) and item.has_uninitialized_params():
                continue  # Its first call builds it, which cannot be undone.
            found += [vars(item), own_buffers(item)] if type(own_buffers(item)) is dict else [vars(item)]
            inside = [vars(item)[name] for name in vars(item).keys() - _MODULE_BOOKKEEPING]
            inside += [*own_buffers(item).values(), *own_parameters(item).values(), *item.children()]
        elif isinstance(item, dict | list | set | deque | tuple):
            found += [] if isinstance(item, tuple) else [item]
            inside = () if len(item) > LONGEST_SEARCHED else item.values() if isinstance(item, dict) else item
        elif isinstance(item, Optimizer):  # A step may set its rates, or step its scheduler.
            found += item.param_groups
            inside = [group.get("lr") for group in item.param_groups]
        elif isinstance(item, np.ndarray):
            found += [item] if item.size < LARGE and item.flags.writeable else []
        elif _is_plain_record(cast(type, type(item))) and hasattr(item, "__dict__"):
            inside = [vars(item)]
        if depth < DEEPEST:
            pending.extend((part, depth + 1) for part in inside if type(part) not in _PLAIN)
    return found


@cache
def _is_plain_record(kind: type) -> bool:
    """A dataclass, meter, scheduler, or class of the project's own. A library's may own threads, files or a Trainer."""
    if (
        is_dataclass(kind)
        or kind is SimpleNamespace
        or issubclass(kind, LRScheduler)
        or kind.__name__.endswith("Meter")
    ):
        return True
    bases = [base for base in kind.__mro__ if base.__name__ not in ("object", "ABC", "Generic")]
    return not any(_is_from_a_library(base.__module__) for base in bases)


def _is_from_a_library(module: str) -> bool:
    package, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None) or ""
    return package in sys.stdlib_module_names or package in ("automodel", "torch") or "-packages" in file


def _is_ordinary(item: Any) -> bool:
    """Lazy, quantised and other special tensors cannot have their data swapped."""
    if type(item) not in (Tensor, nn.Parameter) or item.layout != torch.strided:
        return False
    return not (item.is_inference() or item.is_quantized or item.is_meta or item.is_nested)


def _is_costly(tensor: Tensor) -> bool:
    return tensor.numel() >= LARGE or (tensor.requires_grad and tensor.is_leaf)


def _mark(tensor: Tensor) -> tuple[int, int]:
    return write_count(tensor), tensor.data_ptr()


def _sample(tensor: Tensor) -> Tensor:
    """Some of the values, for changes made through `.data`. A queue changes only in part, so the sum goes with them."""
    values = tensor.detach().reshape(-1)
    if values.element_size() == 1:  # float8 has no sum.
        values = values.view(torch.uint8)
    return torch.cat([values[:: len(values) // SAMPLE + 1], values.sum().to(values.dtype)[None]]).nan_to_num()


def _contents(container: Any) -> list[Any]:
    return [*container.keys(), *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, contents: list[Any]) -> None:
    now = _contents(container)
    if len(now) == len(contents) and all(map(operator.is_, now, contents)):
        return
    container.clear()
    if isinstance(container, dict):
        for key, value in zip(contents, contents[len(contents) // 2 :], strict=False):
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass
