"""An accelerator's plan, run on the CPU."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeeg as je
from experiments.benchmark.chains import counting_steps
from jaxeeg.core import scheduler
from jaxeeg.runtime import request_batching, time_chunks
from jaxeeg.runtime.batches import plan_batches
from jaxeeg.runtime.context import get_small_batch_devices, override_runtime
from tests.support import eeg

SLEEP = np.array(je.simulate.sleep_eeg(jax.random.key(0), 900, 80).signal, float)
SLEEP[8000:8100] = SLEEP[20_000:29_000] = SLEEP[40_000:50_000:700] = np.nan


@pytest.fixture
def rounds(monkeypatch):
    """The number of chunks in each round."""
    counts, get_pending_chunks = [], time_chunks.Partition.get_pending_chunks
    monkeypatch.setattr(time_chunks, "CHUNK_LENGTH", 4096)
    monkeypatch.setattr(
        time_chunks.Partition,
        "get_pending_chunks",
        lambda partition: (
            counts.append(len(get_pending_chunks(partition))) or get_pending_chunks(partition)
        ),
    )
    return counts


def assert_within_a_tenth_of_a_decibel(actual, expected):
    assert_array_equal(np.isnan(actual.power), np.isnan(expected.power))
    assert np.nanmax(np.abs(10 * np.log10(actual.power / expected.power))) < 0.1


@pytest.mark.parametrize("options", [{}, {"method": "rls", "time_resolution": 2}])
def test_chunked_spectra_match_unchunked_across_gaps(rounds, options):
    expected = je.analyze(SLEEP, fs=80, **options)
    assert not rounds
    with override_runtime(accelerator=True):
        assert_within_a_tenth_of_a_decibel(je.analyze(SLEEP, fs=80, **options), expected)
    assert rounds[0] >= 8


def test_mismatched_chunk_boundary_is_recomputed(rounds, monkeypatch):
    monkeypatch.setattr(time_chunks, "OVERLAP_TIME_CONSTANTS", 0)
    monkeypatch.setattr(time_chunks, "_MIN_OVERLAP", 300)
    expected = je.analyze(SLEEP, fs=80, time_resolution=1)
    with override_runtime(accelerator=True):
        assert_within_a_tenth_of_a_decibel(je.analyze(SLEEP, fs=80, time_resolution=1), expected)
        assert len(rounds) > 3
        monkeypatch.setattr(time_chunks, "MAX_BOUNDARY_DECIBELS", np.inf)
        with pytest.raises(AssertionError):
            assert_within_a_tenth_of_a_decibel(
                je.analyze(SLEEP, fs=80, time_resolution=1), expected
            )


def test_chunked_spindles_match_unchunked(rounds):
    expected = je.detect_spindles(SLEEP, fs=80).table
    with override_runtime(accelerator=True):
        actual = je.detect_spindles(SLEEP, fs=80).table
    assert (rounds[0] >= 4, len(expected) > 20) == (True, True)
    assert_allclose(actual[["onset", "confidence"]], expected[["onset", "confidence"]], atol=0.002)


def test_chunked_change_scores_match_unchunked(rounds):
    expected = je.detect_changes(SLEEP, fs=80)
    with override_runtime(accelerator=True):
        assert_allclose(je.detect_changes(SLEEP, fs=80).score, expected.score, atol=0.05)
    assert rounds[0] >= 4


def test_step_count_includes_nested_and_repeated_loops():
    def looped(carry, _):
        return jax.lax.fori_loop(0, carry.astype(int) * 0 + 7, lambda _, x: x + 1, carry), None

    with counting_steps() as steps:
        program = jax.jit(jax.vmap(lambda x: jax.lax.scan(looped, x, length=5)[0]))
        assert (program(np.zeros(3)) + program(np.zeros(3))).tolist() == [70] * 3
    assert sum(steps) == 2 * 5 * (7 + 1)


def test_small_batches_use_cpu_unless_device_is_requested(monkeypatch):
    cpu, gpus = jax.local_devices(), [SimpleNamespace(platform="gpu")] * 2
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: cpu if backend == "cpu" else gpus
    )
    assert (get_small_batch_devices(), plan_batches(64)[:3]) == (cpu, (cpu, 4, False))
    assert plan_batches(768)[:3] == (gpus, 512, True)
    assert plan_batches(10**6).batch_size == scheduler.MAX_BATCH_SIZE
    with override_runtime(concurrent_task_count=8):
        assert plan_batches(64).accelerator
    with je.using(device="gpu:1"):
        assert (get_small_batch_devices(), plan_batches(1)[:3]) == (gpus[1:], (gpus[1:], 1, True))


def test_concurrent_calls_are_merged_and_results_stay_separate(monkeypatch):
    signals, request_counts = [eeg(10, seed=seed) for seed in range(4)], []
    ready, take = threading.Event(), request_batching.RequestBatcher._take_requests

    def take_when_all_queued(batcher, batch_key, *arguments):
        while len(batcher.waiting[batch_key]) < 4 and not ready.wait(0.01):
            pass
        ready.set()
        request_counts.append(len(taken := take(batcher, batch_key, *arguments)))
        return taken

    def analyse_signal(signal):
        with override_runtime(accelerator=True, concurrent_task_count=4):
            return je.analyze(signal, fs=200, process_noise=1e-4)

    monkeypatch.setattr(request_batching.RequestBatcher, "_take_requests", take_when_all_queued)
    with ThreadPoolExecutor(4) as pool:
        for signal, actual in zip(signals, pool.map(analyse_signal, signals), strict=True):
            assert_allclose(
                actual.power, je.analyze(signal, fs=200, process_noise=1e-4).power, 1e-3
            )
    assert request_counts[0] == 4
