"""A worker's memory over time, while assets come and go and 1% of the messages are bad."""

import argparse
import random
import time
from itertools import count

from bench import rig
from bench.measures import print_table

_ASSETS, _ROWS_A_SECOND = 200, 25
_LIFE = 1_500  # Rows that an asset sends.
_BAD = (b"{oops", b"", None, b"\0\0\0\0\1avro", b'{"asset": "x", "ts": "soon", "values": {"a": 1}}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=15)
    minutes, chance = parser.parse_args().minutes, random.Random(0)
    with rig.servers() as servers, rig.new_site(*servers) as site:
        fleet = rig.Fleet(_ASSETS, 8)
        fleet.publish(site, shared=True)
        site.configure(stream={"forget_s": 20})
        worker, start = site.start().ready(), time.monotonic()

        def each_minute():
            for second in count(1):
                time.sleep(max(0, start + second / _ROWS_A_SECOND - time.monotonic()))
                for place in range(_ASSETS):
                    generation, age = divmod(second + place * _LIFE // _ASSETS, _LIFE)
                    asset = place + generation * _ASSETS
                    faulty = place % 20 == 0 and 500 < age < 700
                    values = (
                        fleet.encoded(fleet.rows[fleet.row(asset, second)] + 3) if faulty else None
                    )
                    site.produce("sensors", *fleet.message(asset, second, values))
                    if chance.random() < 0.01:
                        site.produce("sensors", chance.choice(_BAD))
                site.producer.poll(0)
                minute, rest = divmod(second, 60 * _ROWS_A_SECOND)
                if not rest:
                    names = ("messages_total", "dead_letters_total", "alarm_events_total", "assets")
                    counts = [f"{worker.metric(name):,.0f}" for name in names]
                    yield [minute, *counts, f"{rig.megabytes(worker.process.pid, 'VmRSS'):.0f} MB"]
                if minute == minutes:
                    return

        print_table(
            ["Minute", "Messages", "Bad", "Alarm events", "Assets", "Memory"], each_minute()
        )


if __name__ == "__main__":
    main()
