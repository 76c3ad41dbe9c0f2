"""The two systems of Alamir and Dion's paper: the Lorenz attractor and an electronic throttle."""

import math
from collections.abc import Callable

import numpy as np

from detector.support.arrays import Floats

LORENZ_SENSORS = ("x1", "x3")
THROTTLE_SENSORS = ("theta", "u")

_Vector = tuple[float, float, float]


class Lorenz:
    """x1 and x3 every 0.01 s, from a random start near the origin."""

    def __init__(self, seed: int) -> None:
        x, y, z = np.random.default_rng(seed).normal(0, 0.2, 3).tolist()
        self._state: _Vector = x, y, z

    def run(self, rows: int, sigma: float = 12, rho: float = 28, beta: float = 8 / 3) -> Floats:
        def slope(x: float, y: float, z: float) -> _Vector:
            return sigma * (y - x), x * (rho - z) - y, x * y - beta * z

        samples = []
        for _ in range(rows):
            samples.append(self._state[::2])
            self._state = _runge_kutta(slope, self._state, 0.01)
        return np.array(samples)


class Throttle:
    """The plate's angle (rad) and the drive's voltage every 0.02 s, in closed loop.

    The paper gives the equations, and the constants of `run`'s signature and first line. The rest
    is ours: a PI controller follows a set-point that steps within ±1 rad every 1 to 3 s, and the
    sensors have noise of 1 mrad and 10 mV.
    """

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._state: _Vector = 0.0, 0.0, 0.0
        self._target, self._held, self._summed = 0.0, 0, 0.0

    def run(
        self, rows: int, k_b: float = 0.1051, k_t: float = 0.1045, l_a: float = 0.003
    ) -> Floats:
        k_sp, k_f, gear, r_p, r_af = 0.4316, 0.4834, 4, 0.0015, 0.002
        inertia, r_a, theta_0, pressure_drop = 0.02, 1.9, 0.0, 50_000.0
        proportional, integral, period, substeps = 12.0, 10.0, 0.02, 10
        airflow = math.pi * r_p**2 * r_af * pressure_drop

        def slope(theta: float, speed: float, current: float) -> _Vector:
            load = k_sp * (theta - theta_0) + k_f * speed + airflow * math.cos(theta) ** 2
            drive = u - gear * k_b * speed - r_a * current
            return speed, (gear * k_t * current - load) / inertia, drive / l_a

        random, samples = self._random, []
        for angle_noise, voltage_noise in random.normal(0, (0.001, 0.01), (rows, 2)).tolist():
            if self._held == 0:
                self._target, self._held = random.uniform(-1, 1), int(random.integers(50, 151))
            self._held -= 1
            angle = self._state[0] + angle_noise
            self._summed += (self._target - angle) * period
            u = proportional * (self._target - angle) + integral * self._summed
            samples.append((angle, u + voltage_noise))
            for _ in range(substeps):
                self._state = _runge_kutta(slope, self._state, period / substeps)
        return np.array(samples)


def _runge_kutta(slope: Callable[..., _Vector], state: _Vector, h: float) -> _Vector:
    x, y, z = state
    a = slope(x, y, z)
    b = slope(x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2])
    c = slope(x + h / 2 * b[0], y + h / 2 * b[1], z + h / 2 * b[2])
    d = slope(x + h * c[0], y + h * c[1], z + h * c[2])
    return (
        x + h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0]),
        y + h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1]),
        z + h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2]),
    )
