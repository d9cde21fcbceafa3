"""After a gap in the readings, the plant need not be where it was."""

import numpy as np
import pytest

import pcac


def oven(controller, gap, lags, noise, cut=True):
    """Return the temperatures after a gap, in which the heater may have been `cut` off."""
    random, line, found = np.random.default_rng(gap), [35.0] * 3, []
    heater = temperature = 44.5
    for k in range(1700):
        down = 1300 <= k < 1300 + gap
        line.append(0 if down and cut else controller.u[0])
        heater += (20 + 0.7 * line.pop(0) - heater) / lags[0]
        temperature += (heater - temperature) / lags[1]
        reading = temperature + noise * random.normal()
        controller.step(np.nan if down else reading, 45 if k < 500 else 55)
        found.append(temperature)
    return np.array(found[1300 + gap :])


@pytest.mark.parametrize("gap", [6, 20, 45])
@pytest.mark.parametrize(("lags", "noise"), [((5, 14), 0), ((5, 14), 0.04), ((9, 33), 0.02)])
def test_a_fall_during_a_gap_is_not_taken_for_a_load(gap, lags, noise):
    controller = pcac.PCAC.auto(1, 0, 100, u0=35, y_max=60)
    y = oven(controller, gap, lags, noise)
    assert y[0] < 54.9 and y.max() < 58 and abs(y[-50:].mean() - 55) < 0.1
    assert controller.model.dc_gain() == pytest.approx(0.7, rel=0.15)


def test_a_gap_in_which_nothing_happens_leaves_no_trace():
    y = oven(pcac.PCAC.auto(1, 0, 100, u0=35, y_max=60), 20, (5, 14), 0.04, cut=False)
    assert np.abs(y - 55).max() < 0.2
