"""Pretrained image backbones, from timm."""

from collections.abc import Sequence

from torch import nn

from automodel.errors import InputError


def backbone(
    input_shape: Sequence[int],
    outputs: int,
    name: str = "resnet18.a1_in1k",
    pretrained: bool = True,
    dropout: float = 0.0,
) -> nn.Module:
    """Any of timm's models under a new head. Its weights are downloaded from Hugging Face once."""
    try:
        import timm
    except ImportError as error:
        raise InputError(
            'A pretrained model needs timm. In the project\'s folder, run pip install ".[pretrained]".'
        ) from error
    if len(input_shape) != 3:
        raise InputError("A pretrained backbone needs images. For a table, use model=mlp, linear or tree.")
    # A name with a source, such as hf-hub:…, would let a run folder choose what is fetched.
    if ":" in name or not timm.is_model(name):
        raise InputError(f"timm has no model {name!r}. timm.list_pretrained() gives the names.")
    try:
        return timm.create_model(name, pretrained, in_chans=input_shape[0], num_classes=outputs, drop_rate=dropout)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot get the weights of {name}: {error}. Check the network, or use model=cnn.") from error
