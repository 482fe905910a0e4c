"""Every fault at full size, under 16 clients: `python -m benchmarks.faults [FAULT ...]`.

A row is printed only once the trial's record has passed the checks in
`tests/operations/harness/load.py`. A failed check ends the run with its traceback.
"""

import argparse
import statistics

from tests.operations.harness.faults import BOTH, FAULTS
from tests.operations.harness.rig import Rig

TIMES = {
    "server_killed": 100,
    "killed_with_kits_and_mail": 100,
    "connections_dropped": 50,
    "reply_lost": 50,
}
USUAL_TIMES = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=", ".join(FAULTS))
    parser.add_argument("--database", choices=BOTH, help="both by default")
    parser.add_argument("--times", type=int, help="how often each fault strikes")
    options = parser.parse_args()
    if unknown := set(options.faults) - set(FAULTS):
        parser.error(f"no such fault: {', '.join(unknown)}; allowed: {', '.join(FAULTS)}")

    print("| Fault | Database | Times | Units | Broken requests | 503s | 503 median, slowest |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in options.faults or FAULTS:
        run, kinds = FAULTS[name]
        for kind in (kind for kind in kinds if options.database in (None, kind)):
            times = options.times or TIMES.get(name, USUAL_TIMES)
            with Rig(kind, durable=True) as rig:
                loads = run(rig, times)
            waits = [seconds for load in loads for seconds in load.refusal_seconds]
            cells = [
                *(name, kind, times),
                sum(load.units for load in loads),
                sum(load.disconnections for load in loads),
                len(waits),
                f"{statistics.median(waits):.2f} s, {max(waits):.2f} s" if waits else "",
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
