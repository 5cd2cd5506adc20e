"""`search="auto"` under the frameworks' transforms, against Sionna's own detector."""

import numpy as np
import pytest
from problems import link
from sionna.phy import mimo
from stack import ON_TORCH, compiled, numpy, tensor, tensorflow_only

import cdp_channel as cdp

Y, H, NO, _ = link(cdp.constellation("qam16"), 6, 2, 2, 10)
X = tensor(Y.real.reshape(2, 3, 2))  # The transforms map over the first axis.


def as_function(kind, **options):
    """The LLRs of three vectors, as a function of the real part of `y`."""
    detector = kind("bit", "maxlog", 2, "qam", 4, precision="double", **options)
    h, s = tensor(H[:3]), tensor(np.tile(NO * np.eye(2, dtype=complex), (3, 1, 1)))
    imaginary = tensor(Y[:3].imag)
    return lambda x: detector(join(x, imaginary), h, s)


if ON_TORCH:
    import torch
    from torch import func
    from torch.autograd import forward_ad

    join = torch.complex

    def slope(f):
        return func.grad(lambda x: (f(x) ** 2).sum())

    def forward(f):
        return lambda x: func.jvp(f, (x,), (torch.ones_like(x),))[1]

    def dual(f, x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(x, torch.ones_like(x)))).tangent

    TRANSFORMS = {
        "vmap": lambda f: torch.vmap(f)(X),
        "vmap over another axis": lambda f: torch.vmap(f, 1, 2)(X.transpose(0, 1)),
        "vmap of vmap": lambda f: torch.vmap(torch.vmap(f))(torch.stack([X, 2 * X])),
        "vmap of grad": lambda f: torch.vmap(slope(f))(X),
        "grad of vmap": lambda f: slope(torch.vmap(f))(X),
        "jacfwd": lambda f: func.jacfwd(f)(X[0]),
        "hessian": lambda f: func.jacfwd(slope(f))(X[0]),
    }
    COMPILED = {
        "compiled vmap": (lambda f: torch.vmap(f), X),
        "compiled jvp": (forward, X[0]),
        "compiled dual tensors": (lambda f: lambda x: dual(f, x), X[0]),
    }
else:
    import tensorflow as tf

    join = tf.complex

    def slope(f):
        def at(x):
            with tf.GradientTape() as tape:
                tape.watch(x)
                total = tf.reduce_sum(f(x) ** 2)
            return tape.gradient(total, x)

        return at

    def forward(f):
        def at(x):
            with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as accumulator:
                return accumulator.jvp(f(x))

        return at

    def called_once(f):
        traced = compiled(f)
        traced(X[0])
        return lambda x: traced(x)

    def mapped(f):
        return lambda x: tf.vectorized_map(f, x)

    def looped(f):
        return tf.stack([f(x) for x in X])

    # Each is a transform, and the plain eager computation of the same.
    PAIRS = {
        "XLA after a call": (lambda f: compiled(called_once(f), "xla")(X[0]), lambda f: f(X[0])),
        "a gradient under XLA after a call": (
            lambda f: compiled(slope(called_once(f)), "xla")(X[0]),
            lambda f: slope(f)(X[0]),
        ),
        "a gradient in vectorized_map": (
            lambda f: mapped(slope(f))(X),
            lambda f: looped(slope(f)),
        ),
        "a gradient of vectorized_map": (
            lambda f: slope(mapped(f))(X),
            lambda f: looped(slope(f)),
        ),
        "vectorized_map after a call": (lambda f: mapped(called_once(f))(X), looped),
        "forward mode": (lambda f: forward(f)(X[0]),) * 2,
        "forward mode in a graph": (
            lambda f: compiled(forward(f))(X[0]),
            lambda f: forward(f)(X[0]),
        ),
        "a second gradient": (lambda f: slope(slope(f))(X[0]),) * 2,
    }

if ON_TORCH:
    PAIRS = {name: (transform, transform) for name, transform in TRANSFORMS.items()}
    PAIRS |= {
        name: (
            lambda f, wrap=wrap, x=x: compiled(wrap(f), whole=False)(x),
            lambda f, wrap=wrap, x=x: wrap(f)(x),
        )
        for name, (wrap, x) in COMPILED.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_a_transform_gives_what_sionna_gives(name):
    transform, plain = PAIRS[name]
    expected = numpy(plain(as_function(mimo.MaximumLikelihoodDetector)))
    assert expected.any()
    np.testing.assert_allclose(numpy(transform(as_function(cdp.MLDetector))), expected, 1e-6, 1e-6)


@pytest.mark.slow
@tensorflow_only
def test_what_cannot_work_names_the_tensor_path():
    with pytest.raises(LookupError, match="search='tensor'"):
        slope(mapped(called_once(as_function(cdp.MLDetector))))(X)
    with pytest.raises(tf.errors.InvalidArgumentError, match="pass_search_tensor"):
        compiled(called_once(as_function(cdp.MLDetector, search="tree")), "xla")(X[0])


@pytest.mark.slow
@tensorflow_only
def test_the_tree_alone_has_gradients_in_forward_mode_and_vectorized_map():
    ours = as_function(cdp.MLDetector, search="tree")
    theirs = as_function(mimo.MaximumLikelihoodDetector)
    np.testing.assert_allclose(compiled(forward(ours))(X[0]), forward(theirs)(X[0]), 1e-6, 1e-6)
    np.testing.assert_allclose(slope(mapped(ours))(X), looped(slope(theirs)), 1e-6, 1e-6)


@pytest.mark.slow
@tensorflow_only
def test_a_costly_fallback_under_xla_is_said_once():
    y, h, no, _ = link(cdp.constellation("qam64"), 1, 5, 4, 30)

    def trace(modulation, **options):
        def detect(y):
            return cdp.ml_detect(y, h, modulation, no, **options)

        compiled(detect, "xla").get_concrete_function(tensor(y))

    with pytest.warns(UserWarning, match="4 streams of 64 points.*without jit_compile"):
        trace("qam64")
    trace("qam64"), trace("qam16"), trace("qam64", search="tensor")  # A warning would raise.
