"""Readiness for a GPU, as far as it can be shown without one."""

import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from problems import SOFT, brute_force, link
from sionna.phy import config, ofdm
from stack import numpy, tensor, tensorflow_only, torch_only

import cdp_channel as cdp
from cdp_channel import layers

PROFILE = cdp.CorrelationDelayProfile.standard("TDL-D", 1e-7, r_rx=0.7)
MOVING = {"num_rx_ant": 2, "num_tx_ant": 2, "max_doppler_frequency": 300}


@pytest.mark.slow
@torch_only
def test_on_a_stand_in_device():
    tests = Path(__file__).with_name("on_sim_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider", str(tests)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tests.parents[2])
    assert run.returncode == 0, run.stdout[-8000:]


def test_llrs_from_single_precision_inputs_keep_their_digits_at_60_db():
    # A Gram matrix in single precision would be off by more than 0.01 here.
    points = cdp.constellation("qam16")
    y, h, no, _ = link(points, 200, 2, 2, 60, r=0.99999)
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    exact = brute_force(y.astype(complex), h.astype(complex), no, points)
    found = numpy(cdp.ml_detect(tensor(y), tensor(h), "qam16", no, **SOFT, search="tensor"))
    assert (abs(exact) < 30).sum() > 20
    np.testing.assert_allclose(found[abs(exact) < 30], exact[abs(exact) < 30], atol=1e-3)


def test_a_single_precision_channel_keeps_the_phase_of_a_late_tap():
    # 1000 cycles at the edge of the band, where single precision would be off by 4e-4 radians.
    channel = cdp.CDPChannel(cdp.CorrelationDelayProfile([5.03e-6], [1]))
    h = numpy(channel.frequency_response(1, ofdm.ResourceGrid(1, 3300, 120e3))).ravel()
    expected = np.exp(-2j * np.pi * 5.03e-6 * 120e3 * np.arange(-1650, 1650))
    np.testing.assert_allclose(h / h[1650], expected, atol=1e-5)


@torch_only
def test_cuda_graphs_leave_the_operators_out():
    import torch

    assert cdp.CDPChannel  # It defines two operators, and the first tree search the third.
    cdp.ml_detect(torch.ones(2), torch.eye(2), "qam16", search="tree")
    for name in ("draw", "apply_channel", "on_host"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.cdp_channel, name).default.tags


@torch_only
def test_objects_of_one_shape_share_a_compiled_graph():
    import torch

    graphs, x = [], torch.ones(2, 1, 2, 3, 8, dtype=torch.complex64, requires_grad=True)

    def backend(graph, inputs):
        graphs.append(graph.code)
        return graph

    def blocks():
        channels = (cdp.CDPChannel(PROFILE, **MOVING, seed=seed) for seed in range(4))
        return [cdp.OFDMChannel(channel, ofdm.ResourceGrid(3, 8, 30e3)) for channel in channels]

    for _ in range(2):  # As in two runs of a script.
        torch.compiler.reset()
        send = torch.compile(lambda block: block(x), backend=backend, fullgraph=True)
        for block, twin in zip(blocks(), blocks(), strict=True):
            np.testing.assert_array_equal(numpy(send(block)), numpy(twin(x)))
    assert len(graphs) == 2 and graphs[0] == graphs[1]


@torch_only
def test_a_whole_graph_takes_a_batch_of_many_blocks():
    import torch

    y, h, no, _ = link(cdp.constellation("qam16"), 40, 4, 4, 15)
    inputs = [tensor(x.astype(np.complex64)) for x in (y, h, no * np.eye(4))]
    detector = cdp.MLDetector("bit", "app", 4, "qam", 4)
    torch.compiler.reset()
    whole = torch.compile(detector, backend="aot_eager", fullgraph=True)
    np.testing.assert_allclose(numpy(whole(*inputs)), numpy(detector(*inputs)), 1e-4, 1e-4)


@torch_only
def test_the_default_device_plays_no_part():
    import torch

    y, h, no, _ = link(cdp.constellation("qam16"), 3, 2, 2, 15)
    y, h, x = tensor(y), tensor(h), torch.ones(2, 1, 2, 3000, dtype=torch.complex64)

    def results():
        config.seed = 1
        channel, tdl = cdp.CDPChannel(PROFILE, **MOVING, seed=0), cdp.TDL("A", 1e-7, 3.5e9)
        tdl.delay_spread = 3e-8
        return [
            *channel(2, 3000, 3e3),
            *channel.continuous(2)(2, 3000, 3e3),
            *tdl(2, 1, 1.0),
            tdl.delay_spread,
            cdp.TimeChannel(channel, 4e3, 3000, l_min=0, l_max=3)(x, 0.1),
            cdp.outage_capacity(h, [0, 10.0], 0.4),
            *(cdp.ml_detect(y, h, "qam16", no, output="llr", method=m) for m in ("app", "maxlog")),
        ]

    expected = results()
    with torch.device("meta"):
        found = results()
    for result, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(numpy(result), numpy(wanted))


@tensorflow_only
@pytest.mark.parametrize(
    ("modulation", "streams", "search", "supports_jit"),
    [
        ("qam256", 4, "auto", False),
        ("qam16", 8, "auto", False),
        ("qpsk", 2, "tree", False),
        ("qam256", 2, "auto", True),
        ("qam16", 4, "auto", True),
    ],
)
def test_a_layer_that_needs_the_tree_keeps_keras_from_xla(
    modulation, streams, search, supports_jit
):
    y, h = (keras.Input((streams,) * rank, dtype="complex64") for rank in (1, 2))
    detection = layers.MLDetection(modulation, search=search)
    error_rate = layers.MLDBitErrorRate(modulation, 30.0, search=search)
    keras.Model([y, h], [detection(y, h), error_rate(h)])
    assert detection.supports_jit == error_rate.supports_jit == supports_jit


@pytest.mark.slow
@tensorflow_only
def test_a_model_that_needs_the_tree_runs_even_if_xla_is_asked_for():
    y, h, _, sent = link(cdp.constellation("qam256"), 4, 4, 4, 60)
    assert not layers.MLDetection("qam256").supports_jit  # Before it has seen any input.
    inputs = [keras.Input(x.shape[1:], dtype="complex128") for x in (y, h)]
    model = keras.Model(inputs, layers.MLDetection("qam256")(*inputs))
    with pytest.warns(UserWarning, match="jit_compile"):
        model.compile(jit_compile=True)
    assert (model.predict([y, h], verbose=0) == sent).all()


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """The TensorFlow adapter answers as it would with a GPU of 16 GiB."""
    from cdp_channel._backends.tensorflow import devices as tensorflow_devices
    from cdp_channel._backends.tensorflow import ops as tensorflow_ops

    assert tensorflow_devices.memory_of("CPU") > 0 and not tensorflow_ops.is_accelerator(None)
    monkeypatch.setattr(tensorflow_devices, "memory_of", lambda device_type: 16 * 2**30)
    for module in (tensorflow_devices, tensorflow_ops):
        monkeypatch.setattr(module, "is_accelerator", lambda like: True)


def operations_in(function, *inputs):
    import tensorflow as tf

    graph = tf.function(function, autograph=False).get_concrete_function(*inputs).graph
    definition = graph.as_graph_def()
    functions = definition.library.function
    nodes = [*definition.node, *(node for each in functions for node in each.node_def)]
    return [node for node in nodes if node.op not in {each.signature.name for each in functions}]


@pytest.mark.slow
@tensorflow_only
def test_on_a_gpu_tensorflow_takes_whole_batches_and_the_tree_only_for_many_candidates(
    as_if_on_a_gpu,
):
    y, h, no, _ = link(cdp.constellation("qam16"), 30, 4, 4, 15)
    y, h = y.astype(np.complex64), h.astype(np.complex64)
    block = cdp.TimeChannel(cdp.CDPChannel(PROFILE, **MOVING), 7.68e6, 2000)

    def llrs(y, h, modulation="qam16"):
        return cdp.ml_detect(y, h, modulation, no, output="llr", method="maxlog")

    def kinds(function, *inputs):
        return " ".join(node.op for node in operations_in(function, *map(tensor, inputs)))

    assert "While" not in kinds(lambda x: block(x), np.ones((200, 1, 2, 2000), np.complex64))
    assert "While" not in kinds(llrs, y, h) and "PyFunc" not in kinds(llrs, y, h)
    assert "PyFunc" in kinds(lambda y, h: llrs(y, h, "qam64"), y, h)
    expected = brute_force(y, h, no, cdp.constellation("qam16"))
    import tensorflow as tf

    found = tf.function(llrs, autograph=False)(tensor(y), tensor(h))
    np.testing.assert_allclose(found, expected, 1e-5, 1e-4)


@pytest.mark.slow
@tensorflow_only
def test_every_tensorflow_operation_outside_the_tree_has_a_gpu_kernel():
    import tensorflow as tf
    from tensorflow.python.framework import kernels

    on_gpu = {}
    for kernel in kernels.get_all_registered_kernels().kernel:
        if kernel.device_type in ("GPU", "DEFAULT"):
            on_gpu.setdefault(kernel.op, []).append(kernel)
    if "MatMul" not in on_gpu:
        pytest.skip("this build of TensorFlow has no GPU kernels")

    def fits(node, kernel):
        limits = (each for each in kernel.constraint if node.attr[each.name].HasField("type"))
        return all(node.attr[each.name].type in each.allowed_values.list.type for each in limits)

    y, h, no, _ = link(cdp.constellation("qam16"), 3, 2, 2, 15)
    mix = cdp.Ensemble([PROFILE, PROFILE.replace(r_tx=0.5j)])
    varied = cdp.CDPChannel(mix, **MOVING, max_delay_spread=1e-7, doppler_shift=10, seed=0)
    channel, grid = cdp.CDPChannel(PROFILE, **MOVING), ofdm.ResourceGrid(14, 8, 30e3)
    track = channel.continuous(3)
    blocks = cdp.OFDMChannel(varied, grid, True), cdp.TimeChannel(channel, 1e6, 600)
    fading = layers.CDPFading(PROFILE, 2, 10.0, trainable_correlation=True)
    evaluations = layers.MLDUnionBound("qpsk", 10.0), layers.MLDBitErrorRate("qpsk", 10.0)
    detector = cdp.MLDetector("bit", "app", 2, "qam", 4)

    def everything(y, h):
        with tf.GradientTape() as tape:
            tape.watch([y, h])
            x = tf.reshape(y, [3, 1, 2, 1])
            results = [
                channel(3, 2000, 3e3)[0],
                track(3, 14, 28e3)[0],
                blocks[0](x[..., None], 0.1),
                blocks[1](tf.concat([x] * 600, -1), 0.1),
                fading(y)[0],
                *(layer(h) for layer in evaluations),
                cdp.outage_capacity(h, 10.0, 0.4),
                cdp.capacity(h, 10.0, water_filling=True),
                detector(y, h, tf.eye(2, dtype=tf.complex64)),
                cdp.ml_detect(y, h, "qam16", output="bit", search="tensor"),
                cdp.ml_detect(y, h, "qam16", no, output="llr", method="maxlog", search="tensor"),
            ]
            total = sum(tf.reduce_sum(tf.abs(result)) for result in results)
        return total, tape.gradient(total, [y, h, *(w.value for w in fading.trainable_weights)])

    missing = set()
    for node in operations_in(everything, *(tensor(x.astype(np.complex64)) for x in (y, h))):
        if not any(fits(node, kernel) for kernel in on_gpu.get(node.op, [])):
            types = [tf.as_dtype(a.type).name for a in node.attr.values() if a.HasField("type")]
            missing.add((node.op, *sorted(types)))
    assert missing <= {("Const", "string")}  # The message of an assertion stays on the host.
