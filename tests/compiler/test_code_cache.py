"""Compiled code is freed when it leaves the cache, so any number of shapes fits in a process."""

import gc
import sys

import jax
import numpy as np
import pytest

import aoi_jax
from aoi_jax.compiler import quick
from aoi_jax.compiler.code_cache import CachedJit, code_cache
from tests.systems import aoi, config, deadline, slow


@pytest.fixture
def room_for_four(monkeypatch):
    code_cache.clear()
    monkeypatch.setattr(code_cache, "_size", 4)


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def test_a_shape_is_traced_again_only_after_it_has_left_the_cache(room_for_four):
    traced = []

    def scaled(factor, array):
        traced.append((factor, len(array)))
        return factor * array

    function = CachedJit(scaled, static_argnums=(0,))
    calls = [(2, 1), (2, 1), (3, 1), (2, 2), (2, 3), (2, 1), (2, 4), (2, 1), (3, 1)]
    for factor, size in calls:
        assert function(factor, np.ones(size, np.float32)).tolist() == [factor] * size
    assert traced == [(2, 1), (3, 1), (2, 2), (2, 3), (2, 4), (3, 1)]


def test_the_packages_own_compiler_shares_the_cache(room_for_four):
    traced = []
    function = quick.Compilable(lambda array: (traced.append(len(array)), array + 1)[1])
    with quick.compiling(True):
        for size in (1, 1, 2, 3, 4, 5, 1):
            assert function(np.ones(size, np.float32)).tolist() == [2] * size
    assert traced == [1, 2, 3, 4, 5, 1]


def basic(max_age):
    return config(3, max_age, aoi(0.7), deadline(2, 1, 0.8))


def with_models(max_age):
    return config(1, max_age, aoi(0.7, size=2))


SHORT_RUN = {"slots": 30, "replicas": 2, "optimum": True}


@pytest.mark.parametrize(
    "solve",
    [
        lambda max_age: aoi_jax.optimum(config(1, max_age, aoi(0.7))),
        slow(lambda max_age: aoi_jax.optimum(with_models(max_age))),
        slow(lambda max_age: aoi_jax.frontier(basic(max_age), points=2)),
        slow(lambda max_age: aoi_jax.action_table(basic(max_age), "pfdpp", Z=1)),
        slow(lambda max_age: aoi_jax.run(basic(max_age) | SHORT_RUN, policies=["lagrangian"])),
        slow(lambda age: aoi_jax.run(with_models(age) | SHORT_RUN, policies=["psdpp"])),
    ],
)
def test_compiled_programs_do_not_pile_up(solve, room_for_four):
    solve(31)
    code_cache.clear()
    before = live_programs()
    for max_age in range(32, 37):
        solve(max_age)
    assert live_programs() <= before + 4


def test_no_module_keeps_a_jitted_function():
    """Such a function would keep the code of every shape for ever."""
    jitted_type = type(jax.jit(abs))
    modules = {name: module for name, module in sys.modules.items() if name.startswith("aoi_jax.")}
    assert "aoi_jax.solvers.optimum.value_iteration" in modules
    assert not [
        f"{module_name}.{name}"
        for module_name, module in modules.items()
        for name, value in vars(module).items()
        if isinstance(value, jitted_type) and not value.__module__.startswith("jax")
    ]
