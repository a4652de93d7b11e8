"""Peak memory from 1,000 to 10,000 members, with keep="statistics" and, for contrast, with keep="fields".

Each run has a new process. It solves 20 steps of the paper's model on 400 cells and saves two states.
`resident` is the peak of the whole process, interpreter and libraries included. `allocated` is the peak of
what the run itself holds, from tracemalloc, where a small leak would show much sooner. A last table has
the same for a mean spectrum, from 100 to 10,000 members.
"""

from functools import partial

import measure
from jobs import Job

import msgen

JOB = Job("nls_transport", fourier=False, stages=1, cells=400, steps=20, dt=0.02)
RUNS = [(keep, members) for keep in ("statistics", "fields") for members in (1000, 10_000)]


def peaks(keep: str, members: int, spectrum: bool = False) -> tuple[float, float]:
    p, q = msgen.fields("p q")
    observables = {"power": msgen.spectrum(p + 1j * q)} if spectrum else {}
    run = partial(JOB.warm().but(members=members), keep=keep, observables=observables)
    run()
    resident = measure.resident_megabytes()  # before tracing, whose own records take memory
    return resident, measure.allocated_megabytes(run)


def main() -> None:
    measure.parser(__doc__).parse_args()
    print(measure.machine())
    JOB.warm()  # fills the cache, so that the compiler's memory is in none of the figures
    found = {run: measure.in_fresh_process(peaks, *run) for run in RUNS}
    rows = [[keep, f"{members:,}", *peak] for (keep, members), peak in found.items()]
    measure.table("Peak memory", ["keep", "members", "resident, MB", "allocated, MB"], rows)
    few, many = found["statistics", 1000], found["statistics", 10_000]
    print(
        "\nWith statistics alone, 10,000 members over 1,000: "
        f"resident {many[0] / few[0]:.2f}, allocated {many[1] / few[1]:.2f}"
    )
    spectra = {count: measure.in_fresh_process(peaks, "statistics", count, True) for count in (100, 10_000)}
    rows = [[f"{members:,}", *peak] for members, peak in spectra.items()]
    measure.table("Peak memory of a mean spectrum", ["members", "resident, MB", "allocated, MB"], rows)
    few, many = spectra.values()
    print(f"\n10,000 members over 100: resident {many[0] / few[0]:.2f}, allocated {many[1] / few[1]:.2f}")


if __name__ == "__main__":
    main()
