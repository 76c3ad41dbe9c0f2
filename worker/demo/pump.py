"""A variable-speed pump with shifts, stops, weather, and temperatures that lag its load."""

import math

import numpy as np

from detector.streaming import DAY_S
from detector.support.arrays import Floats

SENSORS = (
    *("speed_rpm", "flow_m3h", "pressure_bar", "power_kw"),
    *("vibration_mms", "bearing_c", "motor_c", "ambient_c"),
)

_BUILD = (0.03, 0.03, 0.04, 0.12, 0.08, 0.06)
"""How such pumps differ in flow, pressure, power, vibration and the two temperature rises."""
_NOISE = (1.5, 0.4, 0.015, 0.12, 0.05, 0.1, 0.1, 0.1)
_DECIMALS = (0, 1, 2, 1, 2, 1, 1, 1)
_STOPS_A_DAY, _ORDERS_A_DAY = 0.6, 10


class Pump:
    """`seed` decides both how it is built and what it is asked to do. `day` is that of the year."""

    def __init__(self, seed: int, period_s: float = 30, day: float = 100) -> None:
        self._random, self._period_s, self._day = np.random.default_rng(seed), period_s, day
        self.build: list[float] = (1 + self._random.normal(0, _BUILD)).tolist()
        self._order = self._weather = self._valve = self._stopped_until = 0.0
        self._load, self._bearing, self._motor = 0.75, 35.0, 35.0
        self.run(round(3 * 3_600 / period_s))  # Until it is warm.

    def run(self, rows: int, heat: float = 0, wear: float = 0, stopped: bool = False) -> Floats:
        """`heat` is the bearing's extra degrees at full speed, and `wear` the share of flow and
        pressure that the impeller has lost."""
        step, values = self._period_s / DAY_S, np.zeros((rows, len(SENSORS)))
        flow, pressure, power, vibration, bearing, motor = self.build
        chances, kicks = self._random.random((rows, 3)), self._random.normal(size=(rows, 3))
        for n, (chance, kick) in enumerate(zip(chances.tolist(), kicks.tolist(), strict=True)):
            day = self._day = self._day + step
            if chance[0] < _ORDERS_A_DAY * step:
                self._order = 0.08 * kick[0]
            if chance[1] < _STOPS_A_DAY * step:
                self._stopped_until = day + 0.02 + 0.12 * chance[2]
            wanted = min(1, 0.76 - 0.1 * math.cos(math.tau * (day - 0.05)) + self._order)
            self._load += self._rate(25) * (
                wanted * (day > self._stopped_until and not stopped) - self._load
            )
            self._weather = self._wandered(self._weather, 200_000, 2 * kick[1])
            self._valve = self._wandered(self._valve, 4_000, 0.04 * kick[2])
            load, valve = self._load * (self._load > 0.02), 1 + self._valve
            ambient = 12 - 8 * math.cos(math.tau * day / 365) - 4 * math.cos(math.tau * (day - 0.1))
            ambient += self._weather
            kw = power * (34 * load**3 * valve + 2.5 * (load > 0))
            rise = (30 * bearing + heat) * load
            self._bearing += self._rate(1_500) * (ambient + rise - self._bearing)
            self._motor += self._rate(2_800) * (ambient + 1.3 * motor * kw - self._motor)
            values[n] = (
                2_960 * load,
                140 * flow * load * valve * (1 - wear),
                6.5 * pressure * load**2 * (1.3 - 0.3 * valve**2) * (1 - wear),
                kw,
                vibration * (2.6 * load**2 + 0.3 * (load > 0)),
                *(self._bearing, self._motor, ambient),
            )
        values += self._random.normal(0, _NOISE, values.shape) * (values != 0)
        scale = 10.0 ** np.array(_DECIMALS)
        return np.asarray(np.rint(values * scale) / scale)

    def _rate(self, seconds: float) -> float:
        return -math.expm1(-self._period_s / seconds)

    def _wandered(self, value: float, seconds: float, kick: float) -> float:
        return value + math.sqrt(2 * self._rate(seconds)) * kick - self._rate(seconds) * value
