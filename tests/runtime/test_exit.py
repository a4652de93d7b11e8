"""A script that uses msgen ends with its own exit status, whatever it leaves open. Each runs in a process."""

import os
import re
import signal
import subprocess
import sys
import textwrap

import h5py
import pytest
from ensembles import RING, problem, run

START = f"""
import atexit, ctypes, gc, multiprocessing, os, pickle, signal, sys, threading, time
import numpy as np
import msgen

def ring():
    file = msgen.load({str(RING)!r})
    return msgen.generate(file.model), file.problem
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exit")
    for name in ("run.nc", "run.zarr"):
        run(problem(cells=63), members=24, seed=1, save_every=2, out=folder / name)
    (folder / "cut.nc").write_bytes((folder / "run.nc").read_bytes()[:5000])
    with h5py.File(folder / "plain.h5", "w") as file:
        file["values"] = [1.0, 2.0]
    return folder


def script(folder, text):
    path = folder / "script.py"
    path.write_text(START + textwrap.dedent(text), encoding="utf-8")
    command = [sys.executable, path.name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    # Beside the lowest Zarr, numcodecs warns when it is imported, and overrides every filter to do so.
    done.stderr = re.sub(r".*numcodecs.*DeprecationWarning: crc32c.*\n.*\n", "", done.stderr)
    return done


def assert_clean(done, printed=""):
    assert (done.returncode, done.stderr, done.stdout) == (0, "", printed)


def test_one_result_is_left_open(folder):
    done = script(folder, 'result = msgen.open_result("run.nc"); print(result["p"].values.shape)')
    assert_clean(done, "(24, 11, 63)\n")


def test_results_figures_and_errors_are_left_in_every_state(folder):
    text = """
    kept = []
    for name in ("run.nc", "run.zarr"):
        unread, reopened = msgen.open_result(name), msgen.open_result(name)
        reopened.close()
        reopened["p"].values
        copy = pickle.loads(pickle.dumps(unread))
        copy["q"].values
        kept += [unread, reopened, copy, msgen.open_result(name)["p"][0]]
        kept += [msgen.plot(name), msgen.animate(name)]
    for name in ("cut.nc", "plain.h5", "script.py"):
        try:
            msgen.open_result(name)
        except msgen.InputError as error:
            kept.append(error)
    kept.append(kept)
    np.kept = kept
    gc.freeze()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(kept))  # as a library that never lets go would
    """
    assert_clean(script(folder, text))


def test_a_result_is_read_by_an_exit_handler(folder):
    text = """
    atexit.register(lambda: print(result["p"].values.shape))
    result = msgen.open_result("run.nc")
    """
    assert_clean(script(folder, text), "(24, 11, 63)\n")


def test_an_uncaught_error_gives_status_1(folder):
    text = """
    def look(result):
        return result["p"].values[99]

    look(msgen.open_result("run.nc"))
    """
    done = script(folder, text)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("IndexError")


def test_daemon_threads_are_still_reading(folder):
    text = """
    result = msgen.open_result("run.nc")
    reading = threading.Barrier(4)

    def read():
        result["p"][0].values
        reading.wait()
        while True:
            result["p"][:, ::2, ::3].values

    for _ in range(3):
        threading.Thread(target=read, daemon=True).start()
    reading.wait()
    time.sleep(0.05)
    sys.exit(7)
    """
    done = script(folder, text)
    assert (done.returncode, done.stderr) == (7, "")


@posix
@pytest.mark.parametrize(
    ("work", "presses"),
    [
        ('press(); [result["p"][:, ::2].values for _ in range(10**6)]', 10),
        ("solver, problem = ring(); solver.run(problem, members=10**4, threads=2, progress=press)", 1),
    ],
    ids=["reading", "running"],
)
def test_ctrl_c_ends_the_script_as_it_ends_any_other(folder, work, presses):
    """Python drops an interrupt that falls into a destructor, so a user presses again. A run misses none."""
    text = f"""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts without it
    result = msgen.open_result("run.nc")

    def keep_pressing():
        for _ in range({presses}):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(10)

    timer = threading.Timer(0.05, keep_pressing)
    timer.daemon = True

    def press(*_):
        if timer.ident is None:
            timer.start()

    {work}
    """
    done = script(folder, text)
    # Python forgets the signal, and exits with 1, if a thread that is still compiling calls exec afterwards.
    assert done.returncode in (-signal.SIGINT, 1), done.stderr
    assert done.stderr.splitlines()[-1] == "KeyboardInterrupt"


@posix
def test_forked_processes_read_an_inherited_result_at_once_and_run(folder):
    """They share the position in the open file, so a plain read would give one the bytes of another."""
    text = """
    import warnings
    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

    solver, problem = ring()
    expected = solver.run(problem, members=9, seed=0, threads=2)["p"].values
    values = msgen.open_result("run.nc")["p"].values
    results = {name: msgen.open_result(name) for name in ("run.nc", "run.zarr")}

    def work(first):
        for name, reads in {"run.nc": 400, "run.zarr": 5}.items():
            for member in np.arange(first, first + reads) % 24:
                assert np.array_equal(results[name]["p"][member], values[member])
        return np.array_equal(solver.run(problem, members=9, seed=0, threads=2)["p"], expected)

    with multiprocessing.get_context("fork").Pool(3) as pool:
        print(pool.map(work, [0, 8, 16], chunksize=1), flush=True)
    if os.fork():
        print(os.wait()[1])
    else:
        results["run.nc"]["q"].values
    """
    assert_clean(script(folder, text), "[True, True, True]\n0\n")


def test_a_spawned_process_gets_a_result_and_ends_well(folder):
    text = """
    def look(result):
        np.kept = result
        print(result["p"].values.shape)

    if __name__ == "__main__":
        child = multiprocessing.get_context("spawn").Process(target=look, args=[msgen.open_result("run.nc")])
        child.start()
        child.join()
        print(child.exitcode)
    """
    assert_clean(script(folder, text), "(24, 11, 63)\n0\n")
