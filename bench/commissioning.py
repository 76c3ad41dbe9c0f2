"""Memory and progress while 10,000 live assets are commissioned at once."""

import argparse
import time
from collections.abc import Iterator

from bench import rig
from bench.measures import print_table

_ROWS_A_SECOND = 5
_ROWS = 2_000  # The default commissioning span.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", choices=["shared", "own"])
    parser.add_argument("--minutes", type=int, default=8)
    parser.add_argument("--assets", type=int, default=10_000)
    options = parser.parse_args()
    with rig.servers() as servers, rig.new_site(*servers) as site:
        # Most of the span is sent as a backlog, and the feed then goes on from the present time.
        backlog = _ROWS - 200
        fleet = rig.Fleet(options.assets, 8, differ=True, start=int(time.time()) - backlog)
        model = "pump" if options.models == "shared" else "{asset}"
        site.configure(assets=[{"match": "pump-*", "model": model}])
        worker, scraper = site.start().ready(), rig.Scraper()
        fleet.send(site, range(backlog))

        def each_minute() -> Iterator[list[str]]:
            for minute in range(1, options.minutes + 1):
                scraper.wait([worker], 60)
                page = worker.get("/metrics")[1]
                counts = (
                    feed.sent / options.assets,
                    page.count("\nplantwatch_asset_model_version{"),
                    *(rig.total(page, name) for name in ("assets_awaiting_fit", "lag_messages")),
                )
                sizes = rig.megabytes(worker.process.pid), rig.redis_megabytes(site)
                yield [
                    str(minute),
                    *(f"{n:,.0f}" for n in counts),
                    *(f"{n:,.0f} MB" for n in sizes),
                ]

        header = ["Minute", "Rows each", "Scored", "Await a fit", "Lag", "Worker's peak", "Redis"]
        with rig.Feed(site, fleet, _ROWS_A_SECOND * options.assets, backlog) as feed:
            print_table(header, each_minute())
        print(*(line for line in worker.log.splitlines() if " commissioning: " in line), sep="\n")


if __name__ == "__main__":
    main()
