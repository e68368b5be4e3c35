"""Tiny models in local folders, saved as the real ones are."""

import json
import string

import pytest
import torch

WORDS = ["good", "fine", "great", "bad", "poor", "awful", "the", "film", "meal", "was", *string.ascii_lowercase]
MEAN, STD = [0.2, 0.4, 0.6], [0.3, 0.2, 0.1]
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}


def image_model(folder, family="Dinov2", head="Model"):
    transformers = pytest.importorskip("transformers")
    sizes = {"embedding_size": 8, "hidden_sizes": [16], "depths": [1]} if family == "ResNet" else SMALL
    torch.manual_seed(0)
    config = getattr(transformers, f"{family}Config")(image_size=16, patch_size=4, **sizes)
    model = getattr(transformers, family + head)(config).eval()
    model.save_pretrained(folder)
    own = {"image_mean": MEAN, "image_std": STD, "size": {"height": 16, "width": 16}}
    (folder / "preprocessor_config.json").write_text(json.dumps(own))
    return model


def timm_model(folder):
    timm = pytest.importorskip("timm")
    torch.manual_seed(0)
    model = timm.create_model(
        "test_resnet", pretrained_cfg_overlay={"mean": MEAN, "std": STD, "input_size": (3, 32, 32)}
    )
    timm.models._hub.save_for_hf(model.eval(), folder, safe_serialization=True)
    return model


def text_model(folder):
    transformers = pytest.importorskip("transformers")
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=len(vocabulary), max_position_embeddings=12, **SMALL)
    model = transformers.BertModel(config).eval()
    tokenizer = transformers.BertTokenizer(vocab={word: place for place, word in enumerate(vocabulary)})
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return model, tokenizer


def coloured(rows, side=16, seed=0):
    """Noisy images from 0 to 1, whose class is the channel that is brightest."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(rows) % 3
    noise = torch.rand(rows, 3, side, side, generator=generator)
    return (1.2 * noise - 0.3 + 0.4 * torch.eye(3)[labels][:, :, None, None]).clamp(0, 1), labels
