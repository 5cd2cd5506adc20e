"""The installed framework, behind the few names that the tests need."""

import contextlib
import os

import numpy as np
import pytest

ON_TORCH = os.environ["KERAS_BACKEND"] == "torch"
ON_TENSORFLOW = os.environ["KERAS_BACKEND"] == "tensorflow"
ON_CPU = True
torch_only = pytest.mark.skipif(not ON_TORCH, reason="a feature of Sionna 2")
tensorflow_only = pytest.mark.skipif(not ON_TENSORFLOW, reason="a feature of TensorFlow")

if ON_TORCH:
    import torch
    from sionna.phy import config

    COMPILERS, ON_CPU = ["inductor"], config.device == "cpu"
    without_graphs = contextlib.nullcontext

    def tensor(x):
        """On Sionna's device, which is the first GPU if there is one."""
        return torch.as_tensor(np.array(x), device=config.device)

    def numpy(x):
        return x.numpy(force=True) if torch.is_tensor(x) else np.asarray(x)

    def compiled(function, mode=None, whole=True):
        """`mode=None` traces without generating code, which is much quicker."""
        torch.compiler.reset()
        return torch.compile(function, backend=mode or "aot_eager", fullgraph=whole)

    def gradient(function, x):
        x = tensor(x).requires_grad_()
        return numpy(torch.autograd.grad(function(x).sum(), x)[0])

    def variable_gradient(function, variable):
        return numpy(torch.autograd.grad(function().sum(), variable)[0])

    def weight_gradients(function, layer):
        weights = [weight.value for weight in layer.trainable_weights]
        return [numpy(g) for g in torch.autograd.grad(function().sum(), weights)]
elif ON_TENSORFLOW:
    import tensorflow as tf

    COMPILERS = ["graph", "xla"]
    tensor, numpy = tf.convert_to_tensor, np.asarray

    @contextlib.contextmanager
    def without_graphs():
        """For tests with a new shape on each call, which would keep a graph for each."""
        tf.config.run_functions_eagerly(True)
        try:
            yield
        finally:
            tf.config.run_functions_eagerly(False)

    def compiled(function, mode=None, whole=True):
        return tf.function(function, jit_compile=mode == "xla", autograph=mode == "graph")

    def gradient(function, x):
        x = tensor(x)
        with tf.GradientTape() as tape:
            tape.watch(x)
            total = tf.reduce_sum(function(x))
        return numpy(tf.convert_to_tensor(tape.gradient(total, x)))

    def variable_gradient(function, variable):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(function())
        return numpy(tf.convert_to_tensor(tape.gradient(total, variable)))

    def weight_gradients(function, layer):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(function())
        return [
            numpy(tf.convert_to_tensor(g)) for g in tape.gradient(total, layer.trainable_weights)
        ]
else:
    COMPILERS, numpy, without_graphs = [], np.asarray, contextlib.nullcontext

    def tensor(*args, **kwargs):
        raise ImportError("This test needs TensorFlow or PyTorch.")

    compiled = gradient = variable_gradient = weight_gradients = tensor


LIBRARIES = pytest.mark.parametrize("native", [np.asarray, tensor], ids=["numpy", "framework"])
