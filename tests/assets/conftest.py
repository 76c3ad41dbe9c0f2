import pytest

from tests.assets.plant import Plant, fit
from tests.pumps import siblings
from worker.stream import commissioning


@pytest.fixture(scope="session")
def fleet():
    return fit(siblings(days=4))


@pytest.fixture
def plant(site, monkeypatch):
    monkeypatch.setattr(commissioning, "_WAIT_FOR_SIBLINGS_S", -1)
    monkeypatch.setattr("worker.logs.setup", lambda timestamps: None)
    plant = Plant(site)
    yield plant
    plant.close()
