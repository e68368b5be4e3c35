"""The README's picture of λ, from what a run wrote to TensorBoard."""

import argparse
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from automodel.files import atomic_write
from scripts.store import DOCS


def draw(run: Path) -> Figure:
    events = EventAccumulator(str(run / "tensorboard"), {"scalars": 0, "histograms": 0, "images": 0}).Reload()
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    curves, spread, picture = figure.subplots(1, 3, width_ratios=(4, 4, 3))
    for place, tag in enumerate(events.Tags()["histograms"]):
        means = events.Scalars(tag.replace("strength", "strength_mean"))
        curves.semilogy([item.step for item in means], [item.value for item in means], label=f"layer {place + 1}")
        last = events.Histograms(tag)[-1].histogram_value
        spread.semilogx(last.bucket_limit, np.cumsum(last.bucket) / last.num)
    curves.set(title="Mean λ of each layer", xlabel="step")
    curves.legend(ncols=2, fontsize="small")
    spread.set(title="λ at the end", xlabel="λ", ylabel="share of weights at or below it")
    picture.imshow(Image.open(io.BytesIO(events.Images("am/first_layer_strength")[-1].encoded_image_string)))
    picture.set_title("The first layer's λ; bright is strong", fontsize="medium")
    picture.set_axis_off()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m scripts.draw_strengths", description=__doc__)
    parser.add_argument("run", type=Path, help="a run folder")
    with atomic_write(DOCS / "images" / "strengths.png") as file:
        draw(parser.parse_args().run).savefig(file, format="png", dpi=90)
