"""Writes the manual's API reference from the signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import automodel
from scripts.store import DOCS
from scripts.tables import fill_section, table

PAGE = DOCS / "api.md"
ORDER = ["AMCallback", "AMDataModule", "AMModule", "Regularizer", "Imputation", "Predictor", "AMLinearRegression"]


def signature(function: Any) -> str:
    """Without `self` and the annotations."""
    parameters = [item for item in inspect.signature(function).parameters.values() if item.name != "self"]
    return str(inspect.Signature([item.replace(annotation=item.empty) for item in parameters]))


def is_constructed_by_users(kind: type) -> bool:
    return not issubclass(kind, Exception) and kind is not automodel.Imputation


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """Each with its signature. Hooks and the like, which a base class from another library defines, are left out."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("automodel.")]
    theirs = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"} - theirs):
        member = inspect.getattr_static(kind, name)
        if inspect.isfunction(member):
            yield name + signature(member), member
        elif isinstance(member, property | cached_property):
            yield name, member


def _prose(docstring: str | None) -> str:
    """Sections such as "Args:" become tables."""
    parts = []
    for paragraph in inspect.cleandoc(docstring or "").split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:"):
            entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
            lines = [[f"`{name}`", " ".join(text.split()).replace("|", r"\|")] for name, text in entries]
            paragraph = table(["Argument" if title == "Args:" else "Attribute", ""], lines)
        parts.append(paragraph)
    return "\n\n".join(parts)


def reference() -> str:
    parts = []
    for name in [*ORDER, *(name for name in automodel.__all__ if name not in ORDER)]:
        kind = getattr(automodel, name)
        call = f"`{name}{signature(kind)}`" if is_constructed_by_users(kind) else ""
        parts += [f"## {name}", call, _prose(kind.__doc__)]
        for title, member in members(kind):
            parts += [f"**`{title}`** {_prose(member.__doc__)}".strip()]
    return "\n\n".join(filter(None, parts))


if __name__ == "__main__":
    fill_section(PAGE, "api", reference())
