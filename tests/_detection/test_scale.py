"""Detection does not depend on the unit in which `y`, `h` and the noise are given."""

import numpy as np
import pytest
from stack import LIBRARIES, numpy

import cdp_channel as cdp

SCALES = [("complex128", s) for s in (1e-140, 1e-50, 1e-18, 1e140)]
SCALES += [("complex64", s) for s in (1e-17, 1e17)]
WAYS = [("qam16", "tree"), ("qam16", "tensor"), (np.exp(0.25j * np.pi * np.arange(8)), "tensor")]


@pytest.mark.slow
@LIBRARIES
@pytest.mark.parametrize(("modulation", "search"), WAYS, ids=["tree", "tensor", "8-PSK"])
def test_decisions_and_llrs_are_the_same_at_any_scale(native, modulation, search):
    rng = np.random.default_rng(0)
    h, y = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((20, 2, 2), (20, 2)))

    def detect(dtype, scale, **options):
        inputs = (native((x * scale).astype(dtype)) for x in (y, h))
        no = 0.3 * scale**2 if options else None
        return numpy(cdp.ml_detect(*inputs, modulation, no, search=search, **options))

    for dtype, scale in [
        *SCALES,
        ("complex128", 1e-290),
        ("complex128", 1e290),
        ("complex64", 1e-34),
    ]:
        np.testing.assert_array_equal(detect(dtype, scale), detect(dtype, 1.0), str(scale))
    for dtype, scale in SCALES:
        llrs = (detect(dtype, s, output="llr", method="maxlog") for s in (scale, 1.0))
        np.testing.assert_allclose(*llrs, atol=1e-3, err_msg=str(scale))
