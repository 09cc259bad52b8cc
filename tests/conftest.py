import gc
import os
import re
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from jax.extend.backend import get_backend

import jaxeeg as je
from jaxeeg.cli import main
from tests.support import SIGNAL

# Most of the tests' time is compiling, which these halve. .ci/run repeats a few with XLA's own settings.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)
MOST_PROGRAMS = 1000
# These compile much and compute little, so they skip LLVM's optimisations, unless marked `heavy`.
LIGHT = re.compile(
    r"tests/(core|filters|simulate|spectral|tuning)/|test_(connectivity|diagnosis|phase|prediction|sleep|spectrum|stored)\.py"
    r"|test_examples\[(architecture|frequency|models?|python|reference|tuning)\.md"
)
gc.set_threshold(200_000)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m recordings` selects the tests that need JAXEEG_DATA."""
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker("recordings")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(pytestconfig, tmp_path_factory):
    """One cache for all workers, subprocesses and later runs, and none in the user's home."""
    cache = getattr(pytestconfig, "cache", None)
    folder = str(cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled"))
    os.environ["JAXEEG_CACHE"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def _free_compiled_code():
    """Otherwise a worker grows by gigabytes. Until then, modules share what they have compiled."""
    yield
    if len(get_backend().live_executables()) > MOST_PROGRAMS:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _optimise_where_it_pays(request):
    marks = {mark.name for mark in request.node.iter_markers()}
    light = bool(LIGHT.search(request.node.nodeid)) and not marks & {"heavy", "recordings"}
    jax.config.update("jax_disable_most_optimizations", light)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    if "JAXEEG_DATA" not in os.environ:
        pytest.skip("JAXEEG_DATA is not set, so there are no real recordings")
    return Path(os.environ["JAXEEG_DATA"]).resolve(strict=True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Gives its exit status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def clean():
    """The spectrum of `SIGNAL`."""
    return je.analyze(SIGNAL, fs=200)
