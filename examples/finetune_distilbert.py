"""An ordinary text project with dict batches, with and without the one line.

DistilBERT learns which of four standard-library packages the first line of a docstring comes from.
"""

import argparse
import ast
import random
import sysconfig
from pathlib import Path

import lightning as L
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from automodel import AMCallback

MODEL, PACKAGES = "distilbert/distilbert-base-uncased", ("asyncio", "email", "logging", "unittest")


def docstrings() -> list[tuple[str, int]]:
    found = {}
    for label, package in enumerate(PACKAGES):
        for path in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(node)):
                    found[text.splitlines()[0]] = label
    return list(found.items())


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=len(PACKAGES)).train()
        self.net.distilbert.embeddings.requires_grad_(False)

    def training_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        return self.net(**batch).loss

    def test_step(self, batch: dict[str, Tensor], batch_idx: int) -> None:
        output = self.net(**batch)
        accuracy = (output.logits.argmax(dim=1) == batch["labels"]).float().mean()
        self.log_dict({"accuracy": accuracy, "loss": output.loss}, batch_size=len(output.logits))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=1e-4, weight_decay=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    tokenizer, rows = AutoTokenizer.from_pretrained(MODEL), docstrings()
    random.Random(seed).shuffle(rows)

    def collate(items: list[tuple[str, int]]) -> dict[str, Tensor]:
        texts, labels = zip(*items, strict=True)
        tokens = tokenizer(list(texts), padding=True, truncation=True, max_length=20, return_tensors="pt")
        return {"input_ids": tokens.input_ids, "attention_mask": tokens.attention_mask, "labels": torch.tensor(labels)}

    for callbacks in ([], [AMCallback()]):
        L.seed_everything(seed)
        model = Classifier()
        trainer = L.Trainer(max_epochs=4, callbacks=callbacks, logger=False, enable_checkpointing=False)
        trainer.fit(model, DataLoader(rows[:240], batch_size=16, shuffle=True, collate_fn=collate))
        scores = trainer.test(model, DataLoader(rows[240:], batch_size=64, collate_fn=collate), verbose=False)
        print("With AMCallback:" if callbacks else "Without:", scores[0])
