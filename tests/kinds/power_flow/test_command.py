"""`qpfmesh solve`, as scripts and people use it."""

import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from qpfmesh_protos.compiling import NOTICE
from tests.support.command import COMMAND, invoke, qpfmesh
from tests.support.grids import FEEDER


def test_json_is_one_object_with_the_contracts_keys():
    done = qpfmesh("solve", FEEDER, "--json")
    assert done.returncode == 0
    result = json.loads(done.stdout)
    assert result.keys() >= {
        *("converged", "max_mismatch_pu", "iterations", "rounds", "seconds", "losses_mw"),
        *("buses", "branches", "generators", "solvers", "warnings"),
    }
    assert result["max_mismatch_pu"] < 1e-8
    assert [bus["id"] for bus in result["buses"]] == [10, 40, 20, 35, 50]
    assert result["buses"][0].keys() >= {"vm_pu", "va_deg"}
    assert result["solvers"][0].keys() >= {"name", "hardware", "subproblems", "largest_subproblem"}


def test_the_summary_says_what_solved_it_and_that_it_was_a_simulation():
    done = invoke("solve", "case14")
    assert done.exit_code == 0
    for expected in ("case14: converged", "13.39 MW", "annealer:native", "simulation", "1.035530"):
        assert expected in done.stdout


def test_an_unsolvable_case_exits_1_and_still_gives_its_best_point(tmp_path):
    done = invoke("solve", "case14", "--load-scale", 5, "--output", tmp_path / "best.json")
    assert done.exit_code == 1
    assert "NOT CONVERGED" in done.stdout
    assert "The worst buses" in done.stdout
    assert json.loads((tmp_path / "best.json").read_text())["worst_buses"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("slove case14", "did you mean 'solve'"),
        ("solve case1354pegasus", "did you mean 'case1354pegase'"),
        ("solve case14 --solver anealer", "did you mean 'annealer'"),
        ("solve case14 --method nweton", "did you mean 'newton'"),
        ("solve case14 --load-scael 2", "--load-scale"),
        ("solve case14 --solver-setting sweps=3", "did you mean 'sweeps'"),
        ("solve case14 --solver-setting sweeps", "KEY=VALUE"),
        ("solve case14 --tol 0", "tol must be a positive number"),
        ("solve case14 --encoding qubo", "--encoding needs --method aqpf"),
        ("solve case14 --method newton --solver da", "calls no solver"),
        ("solve case14 --output result.xlsx", "cannot tell the format"),
        ("solve missing.m", "cannot read missing.m"),
    ],
)
def test_bad_input_exits_2_with_its_cause(arguments, message):
    done = invoke(*arguments.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_case_is_never_overwritten(tmp_path):
    case = shutil.copy(FEEDER, tmp_path)
    assert invoke("solve", case, "--output", case).exit_code == 2
    assert (tmp_path / FEEDER.name).read_bytes() == FEEDER.read_bytes()


def test_an_unreachable_server_exits_3_and_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        done = invoke("solve", "paper3", "--server", address)
    assert done.exit_code == 3
    assert address in done.stderr


def test_a_name_in_a_file_cannot_steer_the_terminal(tmp_path):
    (tmp_path / "grid.m").write_bytes(FEEDER.read_bytes().replace(b"End", b"\x07End"))
    assert "?End" in invoke("solve", tmp_path / "grid.m", "--method", "newton").stdout


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"]])
def test_help_loads_nothing_heavy(arguments):
    done = qpfmesh(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "click" in loaded
    assert loaded.isdisjoint({"numpy", "grpc", "nats", "rich", "google.protobuf"})


def test_only_the_run_that_compiles_says_so(tmp_path):
    (tmp_path / "qpfmesh_kernels.py").write_text(
        "from numba import njit\n"
        "@njit(cache=True)\ndef one(): return 1\n"
        "@njit(cache=True)\ndef two(): return 2\n"
    )
    program = (
        "from qpfmesh_protos.catalog import load_engine; load_engine('annealer:random')\n"
        "from qpfmesh_kernels import one, two; one(); two()"
    )
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert (first.stderr, second.stderr) == (NOTICE + "\n", "")


def test_a_terminal_shows_live_progress_and_ctrl_c_ends_the_job_cleanly():
    screen, terminal = pty.openpty()
    slow_job = ("solve", "case1354pegase", "--solver", "annealer:neal", "--max-variables", "4")
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        [*COMMAND, *slow_job],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while shown.count(b"mismatch") < 20:  # by then the kernels are loaded
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # how Linux says that the terminal has closed
            while more := os.read(screen, 4096):
                shown += more
        os.close(screen)
        assert (process.wait(), process.stdout.read()) == (130, b"")
    assert b"qpfmesh: interrupted" in shown
    assert b"Traceback" not in shown


def test_a_kernel_returns_without_running_python_that_ctrl_c_could_interrupt():
    script = (
        "import qpfmesh, sys; qpfmesh.solve('case14'); called = set();"
        "sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_name));"
        "qpfmesh.solve('case14'); sys.setprofile(None); print(*called)"
    )
    called = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "iterates" in called and "_numba_unpickle" not in called
