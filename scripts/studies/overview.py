"""The table in docs/studies.md that maps each table and figure of the paper to its command and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scripts.paper_mnist import PUBLISHED as MNIST
from scripts.paper_mnist import PUBLISHED_CNN
from scripts.store import RESULTS, Store
from scripts.studies import linear_paper, normal_means, published, times, trees
from scripts.studies.linear_paper import BASELINES, VARIANTS
from scripts.studies.published import LEVELS, NORMAL_MEANS, geometric_mean
from scripts.tables import table

NOTEBOOK = "`notebooks/5-mnist-weights.ipynb`"
DOUBTS = "[A ranking of all rows](uncertainty.md#doubtful-labels)"
NOT_RUN = "Not measured"


def _store(name: str) -> Store:
    return Store(RESULTS / f"{name}.json")


def _study(name: str) -> str:
    return f"`--only {name}`"


def _compared(pairs: Mapping[str, tuple[Any, Any]], summary: Any = np.mean, places: int = 3) -> list[str]:
    """Our cell and the paper's, from each method's figures by us and by them."""
    return [
        "; ".join(f"{name}: {summary(np.ravel(pair[side])):.{places}f}" for name, pair in pairs.items())
        for side in (0, 1)
    ]


def _normal_means() -> dict[str, list[str]]:
    found = normal_means.measured(_store("normal_means"))

    def line(names: Sequence[str], cells: slice = slice(9)) -> list[str]:
        pairs = {name: ([one[name][0] for one in found[cells]], NORMAL_MEANS[name][cells]) for name in names}
        return ["[Normal means](#normal-means): squared error", _study("normal_means"), *_compared(pairs)]

    main = ("AM", "Dirichlet process", "Multiple shrinkage", "James–Stein", "g-modeling")
    return {
        "Table 1": line(main),
        "Table S.2": line(["Shrinkage to a grid"]),
        "Table S.3": line(["g-modeling, 0.05", "g-modeling, 0.01"]),
        "Table S.4": line(main, slice(9, None)),
        "Table S.11": line(["No penalty"]),
    }


def _linear() -> dict[str, list[str]]:
    found, command = linear_paper.measured(_store("linear_paper")), _study("linear_paper")

    def pair(score: str, names: Any, theirs: Mapping[Any, Any]) -> tuple[Any, Any]:
        return [[one[f"{score} {name}"][0] for one in found] for name in names], [theirs[name] for name in names]

    groups, link = {"AM": VARIANTS, "baselines": BASELINES}, "[Linear regression](#linear-regression)"
    errors = {"AM": pair("error", VARIANTS, published.LINEAR_ERROR)}
    errors["baselines"] = pair("error unscaled", BASELINES, published.LINEAR_ERROR)
    ours, theirs = _compared(errors, geometric_mean, 1)
    scaled = geometric_mean(np.ravel(pair("error", BASELINES, published.LINEAR_ERROR)[0]))
    covered = {group: pair("coverage", names, published.LINEAR_COVERAGE) for group, names in groups.items()}
    by_level = dict(zip(LEVELS, np.transpose(published.MIXTURE_COVERAGE), strict=True))
    mixture = {f"at {level:.0%}": pair("mixture", [level], by_level) for level in (0.9, 0.5)}
    return {
        "Table 2": [f"{link}: model error", command, f"{ours}, or {scaled:.1f} in the right units", theirs],
        "Table 3": [f"{link}: coverage at 95%", command, *_compared(covered)],
        "Table S.1": [f"{link}: the imputers' coverage", command, *_compared(mixture)],
    }


def _trees() -> dict[str, list[str]]:
    (lost, gaps), link, command = trees.measured(_store("trees")), "[Trees](#trees)", _study("trees")

    def line(ours: Any, theirs: Mapping[str, Any], places: int) -> list[str]:
        return _compared({name: (ours[:, at], theirs[name]) for at, name in enumerate(theirs)}, places=places)

    depth = "; ".join(f"{name}: {gaps[:, at].mean():+.2f}" for at, name in enumerate(published.TREE_REGRET))
    return {
        "Table S.9": [f"{link}: regret", command, *line(np.array(lost)[..., 0], published.TREE_REGRET, 4)],
        "Table S.10": [f"{link}: consistency", command, *line(gaps == 0, published.TREE_CONSISTENCY, 2)],
        "Figure S.14": [f"{link}: chosen depth less the best", _study("figures"), depth, "AM's trees are shallower"],
    }


def _times() -> dict[str, list[str]]:
    ours = times.measured(_store("times"))
    fits = [name for name in ours if name.startswith(("Normal", "Linear"))]
    both = [ours[name] for name in fits], [times.PUBLISHED[name] for name in fits]
    total = _compared({"AM's five fits": both}, sum, 1)
    return {"Tables S.5 to S.7": ["Seconds, on different machines", _study("times"), *total]}


def _mnist() -> dict[str, list[str]]:
    stored = _store("paper_mnist").read()
    ours = [[run["error"] for key, run in stored.items() if key.startswith(" ".join(variant))] for variant in MNIST]
    cnn = [[run["error"] for key, run in stored.items() if key.startswith("cnn")]], [PUBLISHED_CNN]
    errors = _compared({"FC-400 with AM": (ours, list(MNIST.values())), "CNN, cheaper imputers": cnn}, places=2)
    command, link = "[`recipe=paper`](research.md#mnist)", "[MNIST](benchmarks.md#the-papers-recipe)"
    return {
        "Table 4": [f"{link}: test error in %", "`make paper`", *errors],
        "Table 4, the rest": [
            "The wider networks, the CNN's other penalties, and the baselines",
            command,
            NOT_RUN,
            "AM is best",
        ],
        "Table S.8": ["MNIST: seconds on a GPU", command, NOT_RUN, "AM: 1,128; a sweep: 623; early stopping: 23"],
        "Figure S.4": ["MNIST: learning curves and weights", NOTEBOOK, "Weights gather at zero", "The same"],
        "Figure S.5": ["MNIST: doubtful labels", "`label_issues.csv`, from any run", DOUBTS, "62 images"],
        "Figure S.11": ["MNIST: the imputers' Q–Q plot", NOTEBOOK, "Near the diagonal", "The same"],
        "Figure S.12": ["MNIST: a resample, with all rows as its future", NOTEBOOK, "Their error vanishes", "The same"],
    }


def _figures() -> dict[str, list[str]]:
    def line(subject: str, ours: str, theirs: str) -> list[str]:
        return [f"[{subject}](#figures)", _study("figures"), ours, theirs]

    return {
        "Figures S.1 and S.2": line("One mean", "Shrunk toward zero, by the paper's formula", "The same"),
        "Figures S.3 and S.10": line("Linear imputers: Q–Q plots", "Near the diagonal", "The same"),
        "Figures S.6 and S.13": line("The ratio α", "σ falls as α grows, and is too small at 1", "The same"),
        "Figures S.7 to S.9": line("Normal means: Q–Q plots", "Near the diagonal", "The same"),
    }


def _place(name: str) -> tuple[bool, bool, int]:
    """The paper's order: tables before figures, and the main text before the supplement."""
    kind, number = name.split()[:2]
    return kind.startswith("Figure"), number.startswith("S."), int(number.strip("S.,"))


def run(_: Store) -> str:
    lines = _normal_means() | _linear() | _trees() | _times() | _mnist() | _figures()
    header = ["In the paper", "What it shows", "Command", "Ours", "The paper's"]
    return table(header, [[name, *lines[name]] for name in sorted(lines, key=_place)])
