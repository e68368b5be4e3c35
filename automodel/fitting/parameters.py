"""Which of a model's parameters are penalised, by name, as that changes during a run."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from automodel.errors import InputError
from automodel.estimation.learner import PenaltyLearner
from automodel.estimation.options import Options

Predicate = Callable[[str, nn.Parameter], bool]


def is_matrix(name: str, parameter: nn.Parameter) -> bool:
    """Biases and the scales of normalisation layers are left alone, and so is the scale of `weight_norm`.

    Complex weights, as in a Fourier layer, have no λ step.
    """
    is_scale = name.endswith(("_g", ".original0")) and parameter.numel() in parameter.shape
    return parameter.ndim >= 2 and parameter.is_floating_point() and not is_scale


def is_anything(name: str, parameter: nn.Parameter) -> bool:
    """Biases are penalised too, as in the paper."""
    return True


def named_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """Tied parameters appear once, and names are the same with and without `torch.compile`."""
    return {name.replace("_orig_mod.", ""): parameter for name, parameter in module.named_parameters()}


def counterpart(name: str, names: Iterable[str]) -> str | None:
    """What a module that holds a model as an attribute calls that model's parameter."""
    return min((other for other in names if f".{other}".endswith(f".{name}")), key=len, default=None)


def select(module: nn.Module, optimizer: Optimizer, predicate: Predicate) -> dict[str, nn.Parameter]:
    """A parameter outside the optimizer keeps old gradients, and a lazy one has no shape until it is used."""
    optimised = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    return {
        name: parameter
        for name, parameter in named_parameters(module).items()
        if parameter.requires_grad
        and id(parameter) in optimised
        and not nn.parameter.is_lazy(parameter)
        and predicate(name, parameter)
    }


def trainable_ids(optimizer: Optimizer) -> list[int]:
    """Changes whenever `select` may give another answer."""
    parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
    return [id(item) for item in parameters if item.requires_grad and not nn.parameter.is_lazy(item)]


def embedding_tables(module: nn.Module) -> list[Tensor]:
    """A compiled model's graph does not show its lookups, so these are also found by their layers."""
    return [layer.weight for layer in module.modules() if isinstance(layer, nn.Embedding | nn.EmbeddingBag)]


class NamedLearner:
    """A `PenaltyLearner` whose parameters have names, and which takes on those that are unfrozen later."""

    def __init__(self, parameters: Mapping[str, Tensor], options: Options) -> None:
        self.parameters = dict(parameters)
        self.learner = PenaltyLearner(self.parameters.values(), options)
        self._shapes = {name: parameter.shape for name, parameter in parameters.items()}

    @classmethod
    def restore(cls, module: nn.Module, state: Mapping[str, Any], options: Options) -> "NamedLearner":
        """From a `state_dict`, for the module's parameters of the same names."""
        available = named_parameters(module)
        if missing := [name for name in state["names"] if name not in available]:
            raise InputError(
                f"The saved strengths are for parameters that this model does not have: {', '.join(missing[:5])}. "
                "Resume with the same model, or load only its weights and start a new fit."
            )
        restored = cls({name: available[name] for name in state["names"]}, options)
        restored.learner.load_state_dict(state["regularizer"])
        return restored

    def include(self, parameters: Mapping[str, Tensor]) -> None:
        """Take on those that are new."""
        known = set(map(id, self.parameters.values()))
        for name, parameter in parameters.items():
            if id(parameter) not in known:
                # A replaced layer reuses its predecessor's name.
                if name in self.parameters:
                    self.learner.replace_parameter(list(self.parameters).index(name), parameter)
                else:
                    self.learner.add_parameters([parameter])
                self.parameters[name], self._shapes[name] = parameter, parameter.shape

    def belongs_to(self, module: nn.Module) -> bool:
        """Whether λ can go on in this module: some weights are its own, and none has been removed or resized."""
        now = named_parameters(module)
        fits = all(name in now and self.parameters[name].shape == shape for name, shape in self._shapes.items())
        return fits and any(now[name] is parameter for name, parameter in self.parameters.items())

    def strengths(self) -> dict[str, Tensor]:
        """A copy of λ for each parameter, by name."""
        return dict(zip(self.parameters, self.learner.strengths(), strict=True))

    def state_dict(self) -> dict[str, Any]:
        """The names, and the learner's state."""
        return {"names": list(self.parameters), "regularizer": self.learner.state_dict()}
