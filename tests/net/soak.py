"""Run the net on fresh seeds for as long as asked, or on one case. `make soak` calls this."""

import argparse
import itertools
import secrets
import sys
import time

from net.cases import Case, refused_cases, running_cases
from net.relations import findings


def endless_cases(seed):
    """Yield the covering of each seed from this one on, with a refused case after every third that runs."""
    for current in itertools.count(seed):
        refused = refused_cases(current)
        for number, case in enumerate(running_cases(current), start=1):
            yield case
            if number % 3 == 0:
                yield from itertools.islice(refused, 1)


def soak(cases, minutes):
    """Try cases until they or the minutes run out, print what is found, and return the number of findings."""
    deadline = time.monotonic() + 60 * minutes
    tried = 0
    found = 0
    for case in cases:
        lines = findings(case)
        tried += 1
        found += len(lines)
        for line in lines:
            print(f"FINDING {line}")
        if lines:
            print(f'  To repeat it: make soak CASE="{case}"\n', flush=True)
        if time.monotonic() >= deadline:
            break
    print(f"Cases: {tried}. Findings: {found}.")
    return found


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, help="the last case starts within this time")
    parser.add_argument("--seed", type=int, help="of the first covering; the default is drawn")
    parser.add_argument("--case", help="one case, as a finding prints it")
    options = parser.parse_args(arguments)
    if options.case:
        cases = [Case.parse(options.case)]
    else:
        seed = secrets.randbelow(10**9) if options.seed is None else options.seed
        print(f"Soaking for {options.minutes:g} minutes from SEED={seed}.", flush=True)
        cases = endless_cases(seed)
    return 1 if soak(cases, options.minutes) else 0


if __name__ == "__main__":
    sys.exit(main())
