"""Encoders for text, from transformers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from automodel.errors import InputError
from automodel.models.encoders.base import Encoder, load_part
from automodel.models.encoders.source import Source, require

USUAL_TOKENS = 512
LETTERS_IN_A_TOKEN = 50  # at the very most. The tokenizer would read a whole book to keep its first page.
# From each token's features and the mask of real tokens, by the names that sentence-transformers gives them.
POOLINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cls": lambda hidden, mask: hidden[:, 0],
    "max": lambda hidden, mask: hidden.masked_fill(mask[..., None] == 0, -1e9).amax(dim=1),
    "lasttoken": lambda hidden, mask: hidden[torch.arange(len(hidden)), mask.sum(dim=1) - 1],
    "mean": lambda hidden, mask: (hidden * mask[..., None]).sum(dim=1),  # Scaling to length 1 does the division.
}


class TextEncoder(Encoder):
    """Takes a list of strings."""

    kind = "text"

    def __init__(self, source: Source, model: Any, size: int | None) -> None:
        tokenizer = load_part(require("transformers").AutoTokenizer.from_pretrained, source)
        if len(tokenizer) <= len(tokenizer.all_special_tokens):
            raise InputError(
                f"The encoder {source.name} has no tokenizer. Save one to its folder, with save_pretrained."
            )
        own = source.settings("sentence_bert_config.json")
        # RoBERTa's first two positions are not for tokens.
        reserved = getattr(getattr(model, "embeddings", None), "padding_idx", -1) + 1
        most = min(
            tokenizer.model_max_length, getattr(model.config, "max_position_embeddings", USUAL_TOKENS) - reserved
        )
        if size is not None and size > most:
            raise InputError(f"The encoder {source.name} reads at most {most} tokens. Lower encoder.size={size}.")
        size = size or min(own.get("max_seq_length") or USUAL_TOKENS, most)
        super().__init__(source, model.get_encoder() if model.config.is_encoder_decoder else model, size)
        self.tokenizer, self.lower_case, self.pooling = tokenizer, own.get("do_lower_case", False), _pooling(source)
        self.width = self([""]).shape[1]

    def tokens(self, texts: Sequence[str]) -> list[list[int]]:
        """Each text's tokens, with one more than the model reads if there are more."""
        starts = [text[: self.size * LETTERS_IN_A_TOKEN].encode(errors="replace").decode() for text in texts]
        starts = [text.lower() for text in starts] if self.lower_case else starts
        # Always the same options: a tokenizer changes its own state for new ones, which threads would trip over.
        return self.tokenizer(starts, truncation=True, max_length=self.size + 1)["input_ids"]

    def forward(self, texts: Sequence[str]) -> Tensor:
        rows = [torch.tensor(self._cut(tokens) or [0]) for tokens in self.tokens(texts)]
        ids = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=self.tokenizer.pad_token_id or 0)
        mask = (torch.arange(ids.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]).long().to(self.device)
        hidden = self.model(input_ids=ids.to(self.device), attention_mask=mask).last_hidden_state.float()
        return functional.normalize(POOLINGS[self.pooling](hidden, mask), dim=1)

    def _cut(self, tokens: list[int]) -> list[int]:
        """Without the one token too many, but with the mark that ends a text."""
        if len(tokens) <= self.size:
            return tokens
        return tokens[:-2] + tokens[-1:] if tokens[-1] in self.tokenizer.all_special_ids else tokens[:-1]


def _pooling(source: Source) -> str:
    own = source.settings("1_Pooling/config.json")
    chosen = [key for key, value in own.items() if value is True] + [f"pooling_mode_{own.get('pooling_mode')}"]
    return next((name for name in POOLINGS if any(key.startswith(f"pooling_mode_{name}") for key in chosen)), "mean")
