"""Every layer of ours, and every way that Keras can hold one."""

import itertools

import keras
import numpy as np
import pytest
from stack import numpy, tensor

import cdp_channel as cdp
from cdp_channel import layers

EPA = cdp.CorrelationDelayProfile.standard("EPA")
H = np.random.default_rng(0).normal(size=(6, 2, 4)).astype(np.float32).view(np.complex64)


def seeded_precoder():
    keras.utils.set_random_seed(1)
    (layer := layers.Precoder(3)).build(H.shape)
    return layer


# Each with its inputs. The random ones have a seed, so that a twin draws the same.
LAYERS = {
    "CDPFading": (lambda: layers.CDPFading(EPA, 2, 10.0, seed=1), [H]),
    "MLDBitErrorRate": (lambda: layers.MLDBitErrorRate("qam16", 3.0, num_symbols=9, seed=1), [H]),
    "MLDetection": (
        lambda: layers.MLDetection("qam16", 9.0, output="llr", method="maxlog"),
        [H[..., 0], H],
    ),
    "MLDUnionBound": (lambda: layers.MLDUnionBound("qpsk", 10.0), [H]),
    "MLDMeanUnionBound": (lambda: layers.MLDMeanUnionBound(EPA, 2, "qpsk", 10.0), [H]),
    "Mapper": (lambda: layers.Mapper(trainable_points=True), [np.float32(H.real > 0)]),
    "Precoder": (seeded_precoder, [H]),
    "Capacity": (lambda: layers.Capacity(10.0), [H]),
    "ToReal": (layers.ToReal, [H]),
    "ToComplex": (layers.ToComplex, [H.real]),
}


class Holds:
    def __init__(self, inner, **kwargs):
        super().__init__(**kwargs)
        self.inner = inner

    def call(self, x):
        return self.inner(x)

    def get_config(self):
        return {"name": self.name, "inner": keras.saving.serialize_keras_object(self.inner)}

    @classmethod
    def from_config(cls, config):
        return cls(keras.saving.deserialize_keras_object(config["inner"]), name=config["name"])


@keras.saving.register_keras_serializable("tests")
class OwnLayer(Holds, keras.layers.Layer):
    pass


@keras.saving.register_keras_serializable("tests")
class OwnModel(Holds, keras.Model):
    pass


def one_or_all(items):
    return items if len(items) > 1 else items[0]


def symbolic(inputs):
    return one_or_all([keras.Input(x.shape[1:], dtype=x.dtype.name) for x in inputs])


def functional(layer, inputs):
    x = symbolic(inputs)
    return keras.Model(x, layer(x))


def sequential(layer, inputs):
    # It takes one Input, and so has to learn of a pair from its first call.
    return keras.Sequential([layer] if len(inputs) > 1 else [symbolic(inputs), layer])


HOLDERS = {
    "functional": functional,
    "sequential": sequential,
    "subclassed": lambda layer, inputs: OwnModel(layer),
    "nested in a layer": lambda layer, inputs: functional(OwnLayer(layer), inputs),
    "nested twice": lambda layer, inputs: sequential(OwnLayer(OwnLayer(layer)), inputs),
    "nested in a model": lambda layer, inputs: functional(OwnModel(OwnLayer(layer)), inputs),
}


def test_the_table_has_every_layer():
    kinds = {name: getattr(layers, name) for name in layers.__all__}
    assert set(LAYERS) == {n for n, kind in kinds.items() if issubclass(kind, keras.layers.Layer)}


# The layer that keeps the most state goes into each holder, and the others take turns.
CASES = [("CDPFading", holder) for holder in HOLDERS]
CASES += zip([name for name in LAYERS if name != "CDPFading"], itertools.cycle(HOLDERS))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "holder"), CASES)
def test_a_model_and_its_copies_give_what_the_bare_layer_gives(name, holder, tmp_path):
    make, inputs = LAYERS[name]
    twin, given = make(), one_or_all([tensor(x) for x in inputs])
    first, second = (keras.tree.flatten(twin(given)) for _ in range(2))

    def check(found, expected):
        for a, b in zip(keras.tree.flatten(found), expected, strict=True):
            np.testing.assert_allclose(numpy(a), numpy(b), 1e-4, 1e-4)

    model = HOLDERS[holder](make(), inputs)
    check(model.predict(given, verbose=0), first)
    clone = keras.models.clone_model(model)
    if name != "Precoder":  # A clone has new weights.
        check(clone(given), first)
    model.save(tmp_path / "model.keras")
    check(keras.saving.load_model(tmp_path / "model.keras")(given), second)
