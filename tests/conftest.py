"""Fixtures and settings that all tests share."""

import gc
import os

import jax
import psutil
import pytest
from hypothesis import settings

import aoi_jax
from aoi_jax.simulation.backends import CpuLanes
from tests.shapes import check_shapes

check_shapes(aoi_jax)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000)  # tracing makes many small objects, and few cycles


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(tmp_path_factory, worker_id):
    """All test processes share one compilation cache, and leave the user's alone.

    It is a new one, unless `AOI_JAX_TEST_CACHE` names a folder that several test runs share.
    """
    base = tmp_path_factory.getbasetemp()
    new_cache = (base if worker_id == "master" else base.parent) / "cache"
    cache = os.environ.get("AOI_JAX_TEST_CACHE", new_cache)
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        yield


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """JAX keeps every program that it compiles, which comes to many gigabytes over all tests."""
    yield
    if psutil.Process().memory_info().rss > 2.5e9:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during a test."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def kernels(monkeypatch):
    """The rollout kernels that are compiled for the CPU during a test."""
    made, compile_kernel = [], CpuLanes.compile

    def listen(batch):
        made.append(kernel := compile_kernel(batch))
        return kernel

    monkeypatch.setattr(CpuLanes, "compile", listen)
    return made


@pytest.fixture(autouse=True)
def no_disk_cache(monkeypatch):
    """A test that calls the command would leave its cache on."""
    monkeypatch.setattr("aoi_jax.storage.disk_cache.folder", None)
