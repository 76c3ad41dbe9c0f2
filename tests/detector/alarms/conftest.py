import pytest

from detector import Detector
from tests.blower import SENSORS, blower


@pytest.fixture(scope="session")
def plant():
    return Detector.fit(blower(0, 14), SENSORS, period_s=60)
