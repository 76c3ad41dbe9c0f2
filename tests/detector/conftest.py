import pytest

from detector import Detector
from tests.signals import PUMP_SENSORS, pump


@pytest.fixture(scope="session")
def model():
    return Detector.fit(pump(3000, 0), PUMP_SENSORS)
