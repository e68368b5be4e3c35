"""The benchmark's models that the package does not have."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class CharacterTransformer(nn.Module):
    """Two causal layers of width 64. It gives one row of logits for each position of each piece."""

    def __init__(self, input_shape: Sequence[int], outputs: int, dropout: float = 0.0, width: int = 64) -> None:
        super().__init__()
        self.characters, self.positions = nn.Embedding(outputs, width), nn.Embedding(input_shape[0], width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 2 * width, dropout, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, outputs))
        for table in (self.characters, self.positions):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, characters: Tensor) -> Tensor:
        hidden = self.characters(characters) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(characters.shape[1])
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden).flatten(0, 1)


class PretrainedResNet(nn.Module):
    """The first three stages of an ImageNet ResNet-18, all trainable, under a new head."""

    def __init__(self, input_shape: Sequence[int], outputs: int, dropout: float = 0.0) -> None:
        import timm

        super().__init__()
        self.stages = timm.create_model(
            "resnet18.a1_in1k", pretrained=True, in_chans=input_shape[0], features_only=True, out_indices=(3,)
        )
        with torch.no_grad():
            features = self.stages.eval()(torch.zeros(1, *input_shape))[0].numel()
        self.head = nn.Sequential(nn.Flatten(), nn.Dropout(dropout), nn.Linear(features, outputs))
        self.train()

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.stages(pixels)[0])
