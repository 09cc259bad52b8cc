"""A fit that is driven from Python: what it tells, and that it is the compiled one's."""

import jax
import numpy as np
import pytest

import jaxeeg as je
from jaxeeg.tuning import progress
from tests.support import ar_signal
from tests.tuning.test_fitting import LEVEL, NILE


@pytest.mark.parametrize("method", ["lbfgs", "em"])
def test_a_function_hears_every_step_and_can_stop_the_fit(method):
    heard = []
    fit = je.tune(LEVEL, NILE, method=method, progress=lambda *step: heard.append(step))
    steps, losses = zip(*heard, strict=True)
    assert steps == tuple(range(1, int(fit.steps) + 1))
    assert min(losses) == pytest.approx(fit.loss)

    def interrupt(step, _):
        raise KeyboardInterrupt(step)

    with pytest.raises(KeyboardInterrupt, match="1"):
        je.tune(LEVEL, NILE, method=method, progress=interrupt)


def test_a_slow_fit_shows_a_line_and_wipes_it_but_not_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_INITIAL_DELAY", 0)
    je.tune(LEVEL, NILE)
    assert capsys.readouterr() == ("", "")
    je.tune(LEVEL, NILE, progress=True)
    _, first, *_, wiped, left = capsys.readouterr().err.split("\r")
    assert first.startswith("Tuning: step 1, loss ")
    assert (wiped.strip(), len(wiped) >= len(first), left) == ("", True, "")


@pytest.mark.usefixtures("x64")
def test_under_jit_the_fit_is_the_same():
    def fitted(signal):
        return je.tune(je.RLS(2), signal).filter.forgetting

    signal = ar_signal(200)
    np.testing.assert_allclose(jax.jit(fitted)(signal), fitted(signal), rtol=1e-8)
