"""Under any mix of features, a controller that is saved at any sample goes on bit for bit."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pcac


class World:
    """A random plant and all that happens to it, as a function of the sample."""

    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng(seed)
        self.some = lambda chance=0.3: random.random() < chance
        self.m = int(random.integers(1, 4))
        self.p = self.m if self.some(0.6) else int(random.integers(1, 3))
        self.gain = np.eye(self.p, self.m) + 0.3 * random.normal(size=(self.p, self.m))
        self.lag, self.d = random.choice([2, 6, 25]), int(self.some())
        self.gaps = [random.choice([3, 7]) if self.some() else 1 for _ in range(self.p)]
        self.does = {name for name in FAULTS if self.some(0.25)}
        self.controller = self.auto() if seed % 3 else self.by_hand(random)

    def options(self, **all_of_them):
        return {name: value for name, value in all_of_them.items() if self.some()}

    def limits(self):
        stepped = {"u_step": 0.5, "u_dwell": 3} if self.some(0.15) else {}
        return stepped or self.options(du_max=0.7, y_max=1.2, u_min_on=-1.5)

    def auto(self):
        options = self.options(u_target=0.2, tolerance=0.03, test_size=0.3, aggressiveness=0.8)
        options |= self.options(
            importance=np.arange(self.p)[::-1] + (self.p == 1), max_bytes=200_000
        )
        if self.some(0.4):
            options["fallback"] = pcac.PID([0.4] * self.m, 12) if self.m == self.p else "plant"
        options |= self.options(sensors=pcac.Sensors(-3, 1.4)) | self.limits()
        return pcac.PCAC.auto(self.p, [-2] * self.m, 2, n_disturbances=self.d, **options)

    def by_hand(self, random):
        backend = str(random.choice(["matrix", "column", "vec", "sqrt"]))
        options = self.options(offset=True, outlier_threshold=6, learn_through_gaps=True)
        options |= self.options(forgetting=0.995 if self.some(0.5) else "f-test")
        identifier = pcac.Identifier(self.m, self.p, 3, backend, n_disturbances=self.d, **options)
        cost = pcac.Cost(**self.options(R_u=0.01, R=0.3))
        mpc = pcac.MPC(12, cost, pcac.Limits(-2, 2, **self.limits()))
        return pcac.PCAC(identifier, mpc, **self.options(smoothing=0.6, safeguards=True))

    def step(self, controller, x, k):
        random, does, u = np.random.default_rng([self.seed, k]), self.does, controller.u
        if "limits" in does and k == 333:
            controller.mpc.limits = pcac.Limits(-1.5, 2)
        if "cost" in does and k == 444:
            controller.mpc.cost = pcac.Cost(2, R=0.5)
        if "service" in does and k in (380, 460):
            controller.set_service([k > 400] + [True] * (self.m - 1), [True] * self.p)
        if "freeze" in does and k in (200, 290):
            controller.freeze() if k == 200 else controller.resume()
        manual = "manual" in does and (k < 60 or 500 < k < 560)
        u = np.full(self.m, 0.5 * (k // 20 % 2)) if manual else u
        d = np.full(self.d, np.sin(k / 30))
        x = x + (self.gain @ u + d.sum() + 0.8 * (k > 600) - x) / self.lag
        y = np.minimum(x + 0.01 * random.normal(size=self.p), 1.1 if "rail" in does else 9)
        y[[(k + (gap > 3) * (k // 40)) % gap > 0 for gap in self.gaps]] = np.nan
        if "gaps" in does and (random.random() < 0.03 or 250 < k < 300):
            y[0] = np.nan if k % 7 else 50
        r = k / 800 if "ramp" in does else (0.5, 1.0, -0.4)[k // 270]
        elapsed = float(random.choice([0.5, 1, 1, 2.5])) if "jitter" in does else 1.0
        return x, controller.step(y, r, u, d=d if self.d else None, elapsed=elapsed)


FAULTS = ("limits", "cost", "service", "freeze", "manual", "rail", "gaps", "ramp", "jitter")


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.slow
def test_a_controller_that_is_reloaded_again_and_again_gives_the_same_inputs(seed):
    world = World(seed)
    kept = world.controller
    kept.save("state")
    reloaded, x, saves = pcac.PCAC.load("state"), np.zeros(world.p), np.random.default_rng(seed)
    for k in range(800):
        _, theirs = world.step(reloaded, x, k)
        x, ours = world.step(kept, x, k)
        assert_array_equal(theirs, ours, f"at sample {k}, with {world.does}")
        assert reloaded.info.warnings == kept.info.warnings
        if saves.random() < 0.015:
            reloaded.save("state")
            reloaded = pcac.PCAC.load("state")


def test_two_controllers_that_are_given_one_pid_do_not_share_it():
    pid = pcac.PID(0.5, 10)
    first, second = (pcac.PCAC.auto(1, -5, 5, fallback=pid, test_size=0) for _ in range(2))
    alone = pcac.PID(0.5, 10)
    for y in np.linspace(0, 1, 20):
        second.step(-y, -3)
        assert first.step(y, 1) == alone.step(y, 1)
    assert pid.u == 0


def test_a_fallback_of_ones_own_serves_one_controller_at_a_time():
    class Own(pcac.PID):
        pass

    own = Own(0.5, 10)
    first = pcac.PCAC.auto(1, -5, 5, fallback=own)
    with pytest.raises(ValueError, match="another controller already steps; make a new one"):
        pcac.PCAC.auto(1, -5, 5, fallback=own)
    del first
    assert pcac.PCAC.auto(1, -5, 5, fallback=own).fallback is own
