"""Layers that were saved before release 0.5 get the defaults that they then had."""

from __future__ import annotations

from typing import Any

from .._files.upgrades import with_old_tolerance

_OLD_MAX_NODES = 2**24


def upgraded(config: dict[str, Any], has_budget: bool) -> dict[str, Any]:
    """`has_budget` says whether the layer takes `max_nodes`."""
    policy = config.get("dtype")
    name = policy["config"]["name"] if isinstance(policy, dict) else policy
    config = {**with_old_tolerance(config, name == "float64"), "takes_real_input": True}
    if config.get("layout", "") is None:
        config["layout"] = "matrix"
    if has_budget and config.get("max_nodes") is None:
        config["max_nodes"] = _OLD_MAX_NODES
    return config
