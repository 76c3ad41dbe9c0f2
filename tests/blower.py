"""A made-up plant for the long run: a blower with shifts, stops, weather and thermal lags."""

import numpy as np

from detector.support.averages import running_mean

SENSORS = ("speed", "airflow", "pressure", "power", "bearing", "motor", "outdoor")
SPEED, AIRFLOW, PRESSURE, POWER, BEARING, MOTOR, OUTDOOR = range(7)
DAY_S = 86_400


def blower(seed, days, period_s=60, *, start_day=0, heat=0.0, fouling=0.0, warmer=0.0, stops=0.6):
    """Rows by SENSORS. It stops `stops` times a day, for half an hour to four hours.

    Each of these is a number, or the first and last value of a ramp: `heat` is the bearing's extra
    degrees at full speed, `fouling` the lost share of airflow and pressure, and `warmer` a change
    of the weather.
    """
    random, count = np.random.default_rng(seed), int(days * DAY_S / period_s)
    day = start_day + np.arange(count) * period_s / DAY_S
    heat, fouling, warmer = (np.linspace(*np.resize(x, 2), count) for x in (heat, fouling, warmer))

    def behind(values, seconds):
        return values[0] + running_mean(values - values[0], 1 / -np.expm1(-period_s / seconds))

    def meander(seconds, size):
        return (
            size
            * running_mean(random.normal(size=count), seconds / period_s)
            * (2 * seconds / period_s) ** 0.5
        )

    outdoor = 11 - 9 * np.cos(day / 58.1) - 4 * np.cos(2 * np.pi * day) + meander(2e5, 2) + warmer
    orders = random.uniform(-0.12, 0.12, int(days * 8) + 1)[((day - start_day) * 8).astype(int)]
    load = 0.78 - 0.1 * np.cos(2 * np.pi * (day - 0.1)) + orders
    for begin in random.integers(count, size=round(stops * days)):
        load[begin : begin + int(random.uniform(1_800, 14_400) / period_s)] = 0
    load, damper = behind(load, 25), 1 + meander(5_000, 0.04)
    power = 75 * load**3 * damper + 4 * (load > 0.05)
    running = np.c_[
        1_480 * load,
        9.5 * load * damper * (1 - fouling),
        4_200 * load**2 * (1.3 - 0.3 * damper**2) * (1 - fouling),
        power,
    ]
    running += random.normal(0, (1.5, 0.05, 15, 0.25), running.shape) * (load[:, None] > 0.02)
    temperatures = np.c_[
        behind(outdoor + (32 + heat) * load, 1_500), behind(outdoor + 0.6 * power, 3_000), outdoor
    ]
    return np.c_[running.round(2), (temperatures + random.normal(0, 0.1, (count, 3))).round(1)]
