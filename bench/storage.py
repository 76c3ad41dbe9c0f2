"""What Redis holds of an asset and its model, from the first fit to a year of verdicts."""

import logging
import tracemalloc
from collections.abc import Iterator

from bench import rig
from bench.measures import print_table
from tests.assets.plant import Plant, fit
from tests.pumps import DAY, siblings
from worker.demo.pump import SENSORS, Pump
from worker.scoring.group import Group

_VERDICTS = 12  # One a month, which is about what operators give on the field records.


def kilobytes(plant: Plant, *patterns: str) -> str:
    redis = plant.site.redis.client
    names = (name for pattern in patterns for name in redis.keys(f"plantwatch:{pattern}"))
    return f"{sum(redis.memory_usage(name, samples=0) for name in names) / 1e3:,.0f} kB"


def in_a_worker(plant: Plant, model: str) -> str:
    """The model and the tables that score with it, with one asset's state."""
    version, config = plant.models.current(model), plant.config
    tracemalloc.start()
    release = plant.models.release(model, version.number, version.digest).for_scoring()
    group = Group(release, config, config.class_of(model))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{held / 1e3:,.0f} kB" if group else ""


def teach(plant: Plant, asset: str, pump: Pump, count: int, **more: str) -> None:
    """Each on ten hours of a fault of its own."""
    for k in range(count):
        start = plant.now(asset)
        plant.send(asset, pump.run(600, heat=(-1) ** k * (8 + k)))
        verdict = "normal" if k % 2 else "anomaly"
        plant.answer(verdict, asset=asset, start=start, end=plant.now(asset), **more)
        plant.send(asset, pump.run(300))


def sizes(plant: Plant) -> Iterator[list[str]]:
    pump, noise = Pump(1, 60), rig.plant(15 * DAY, len(SENSORS))

    def row(what: str, model: str) -> list[str]:
        return [
            what,
            kilobytes(plant, f"model:{model}", f"history:{model}*"),
            in_a_worker(plant, model),
        ]

    for day in range(15):
        plant.send("fan", pump.run(DAY))
        plant.send("noisy", noise[day * DAY : (day + 1) * DAY])
        if day in (1, 12):
            yield row(f"A pump's own model, on day {day + 1}", "fan")
    yield row("The same, matured", "fan")
    yield row("The same, of sensors that are mostly noise", "noisy")
    teach(plant, "fan", pump, _VERDICTS)
    yield row(f"The pump's, after {_VERDICTS} verdicts", "fan")
    plant.publish(fit(siblings()))
    yield row("A fleet's model", "pump")
    teach(plant, "pump-1", member := Pump(1, 60), 1, scope="asset")
    teach(plant, "pump-1", member, _VERDICTS)
    yield row(f"The same, after {_VERDICTS} verdicts", "pump")
    yield row("One asset's copy of that", "pump@pump-1")
    record = plant.site.redis.client.hstrlen("plantwatch:records", "pump-1")
    yield ["An asset's record", f"{record / 1e3:.1f} kB", ""]


def main() -> None:
    logging.disable(logging.WARNING)
    with rig.servers() as servers, rig.new_site(*servers, partitions=1) as site:
        print_table(["", "Redis", "Worker"], sizes(Plant(site)))


if __name__ == "__main__":
    main()
