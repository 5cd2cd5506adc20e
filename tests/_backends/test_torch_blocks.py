"""A loop over blocks on PyTorch has the derivatives of one call on the whole batch."""

import pytest

torch = pytest.importorskip("torch")

from cdp_channel._backends.torch.calls import map_blocks  # noqa: E402


def kernel(count, x, labels, weights, unused):
    return torch.sin(x @ weights).abs().sum(1) * labels


def in_blocks(x, weights, unused):
    return map_blocks(kernel, 7, 3, "float64", x, torch.arange(7), shared=[weights, unused])


def inputs():
    generator = torch.Generator().manual_seed(0)
    options = {"dtype": torch.complex128, "generator": generator, "requires_grad": True}
    return [torch.randn(shape, **options) for shape in ((7, 2), (2, 3), (1,))]


def test_first_and_second_derivatives_equal_finite_differences():
    x, *shared = given = inputs()
    torch.testing.assert_close(in_blocks(*given), kernel(7, x, torch.arange(7), *shared))
    assert torch.autograd.gradcheck(
        in_blocks, given, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(in_blocks, given)


def test_the_graph_holds_nothing_for_each_block():
    given = inputs()
    result = in_blocks(*given)
    nodes = [node for node, _ in result.grad_fn.next_functions if node is not None]
    assert [id(node.variable) for node in nodes] == [id(x) for x in given]


def test_a_compiled_call_also_holds_nothing_for_each_block():
    given = inputs()
    torch.compiler.reset()
    result = torch.compile(in_blocks, backend="aot_eager")(*given)
    nodes = [node for node, _ in result.grad_fn.next_functions if node is not None]
    assert [id(node.variable) for node in nodes] == [id(x) for x in given]
    found, expected = (torch.autograd.grad(y.sum(), given[:2]) for y in (result, in_blocks(*given)))
    torch.testing.assert_close(found, expected)
