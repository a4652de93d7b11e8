"""Record the results of the named cases, and of no others: `python tests/recorded/record.py bbm burgers`.

Record a case again only when its result was wrong or its definition has changed, and say why in the commit.
A change that merely moves code must pass against the results as they stand.
"""

import argparse

import numpy as np
from cases import CASES, RESULTS, changes, digest, solve


def record(name):
    case = CASES[name]()
    arrays = digest(case, solve(case))
    path = RESULTS / f"{name}.npz"
    if not path.exists():
        print(f"{name}: new")
    else:
        with np.load(path) as recorded:
            found = changes(recorded, arrays)
            found += [f"{key} is new" for key in arrays if key not in recorded]
        print(f"{name}: {'; '.join(found) or 'unchanged, and left as it is'}")
        if not found:
            return
    np.savez_compressed(path, **arrays)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=CASES, metavar="CASE", help="a name from cases.py")
    for name in parser.parse_args().names:
        record(name)
