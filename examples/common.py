"""What the examples share: their options, the choice of stack, and saving a plot."""

import argparse
import importlib.util
import os
from pathlib import Path

ON_TORCH = importlib.util.find_spec("tensorflow") is None
os.environ.setdefault("KERAS_BACKEND", "torch" if ON_TORCH else "tensorflow")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

SNR_LABEL = "SNR per receive antenna (dB)"

if ON_TORCH:
    import torch

    tensor = torch.as_tensor
else:
    import tensorflow as tf

    tensor = tf.convert_to_tensor


def parser(script, description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--short", action="store_true", help="a quick, rough run")
    options.add_argument(
        "--plot", default=Path(script).with_suffix(".png").name, help="where to save the plot"
    )
    return options


def graph(function, xla=False):
    """`function` as a TensorFlow graph, which XLA may compile. PyTorch runs it eagerly."""
    return function if ON_TORCH else tf.function(function, autograph=False, jit_compile=xla)


def to_numpy(tensor):
    return tensor.detach().cpu().numpy() if ON_TORCH else tensor.numpy()


def new_figure(columns=1):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1 + 4.6 * columns, 4.2), layout="constrained")
    return figure, figure.subplots(1, columns)


def save(figure, path):
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")
