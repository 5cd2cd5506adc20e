"""Uses channels, layers and the detector as if a release had moved the names in `sys.argv`.

The frameworks need those names themselves, so they are hidden from our search for them alone.
`test_package.py` holds that the package has no other way to a private name.
"""

import pkgutil
import sys
import tempfile
import warnings

import numpy as np

resolve_name = pkgutil.resolve_name


def unless_moved(name):
    if name in sys.argv[1:]:
        raise AttributeError(name)
    return resolve_name(name)


def main():
    import keras
    from sionna.phy.ofdm import ResourceGrid
    from stack import ON_TORCH, compiled, gradient, numpy, tensor

    import cdp_channel as cdp
    from cdp_channel import layers

    warnings.simplefilter("ignore")
    flat = cdp.CorrelationDelayProfile([0], [1])
    channel = cdp.CDPChannel(flat, max_doppler_frequency=50, seed=1)
    block = cdp.OFDMChannel(channel, ResourceGrid(2, 4, 30e3))
    x = tensor(np.ones((4000, 1, 1, 2, 4), "complex64"))
    mode = None if ON_TORCH else "xla"
    for send in (block, compiled(lambda x: block(x), mode)):
        first, second = numpy(send(x)), numpy(send(x))
        assert abs(np.mean(abs(first) ** 2) - 1) < 0.08 and not np.array_equal(first, second)

    track = channel.continuous(2)
    if ON_TORCH:
        saved, expected = track.state_dict(), numpy(track(2, 3, 1e3)[0])
        track.load_state_dict(saved)
    else:
        import tensorflow as tf

        checkpoint = tf.train.Checkpoint(block=cdp.GenerateTimeChannel(track, 1e6, 3, -6, 6))
        with tempfile.TemporaryDirectory() as folder:
            path, expected = checkpoint.write(f"{folder}/track"), numpy(track(2, 3, 1e3)[0])
            checkpoint.read(path)
    assert np.array_equal(numpy(track(2, 3, 1e3)[0]), expected)

    class Link(keras.layers.Layer):
        def __init__(self):
            super().__init__()
            self.fading = layers.CDPFading(flat, 2, 80.0, seed=0)
            self.detection = layers.MLDetection("qam16", search="tree")

        def call(self, x):
            return self.detection(*self.fading(x))

    sent, given = np.arange(16).reshape(8, 2), keras.Input((2,), dtype="complex64")
    points = cdp.constellation("qam16")[sent].astype("complex64")
    assert np.array_equal(keras.Model(given, Link()(given)).predict(points, verbose=0), sent)

    def slope(search):
        options = {"output": "llr", "method": "maxlog", "search": search}
        h = tensor(np.array([[1.1, 0.23j], [0.37 - 0.1j, 0.9]]))
        return gradient(
            lambda y: cdp.ml_detect(y, h, "qam16", 0.5, **options), points + 0.07 - 0.03j
        )

    np.testing.assert_allclose(slope("tree"), slope("tensor"), atol=1e-4)
    print("works")


if __name__ == "__main__":
    pkgutil.resolve_name = unless_moved
    main()
