"""What a run shows while it loads and steps."""

import gzip
import io
import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from molecules import problem
from rich.console import Console
from scipy.signal import lfilter

import gpuqmc
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system, write_fcidump
from gpuqmc._report import loading, progress
from gpuqmc._report.forecast import Forecast
from gpuqmc._stages import announce, listening
from gpuqmc._statistics.estimate import estimate

SHORT = {"core_size": 10, "core_delay": 20, "steps": 150, "threads": 1}


def stages_of(source, **options):
    stages = []
    with listening(stages.append):
        load_system(source, SystemOptions(**options))
    return "|".join(stages)


def test_a_read_tells_how_far_it_is(tmp_path):
    write_fcidump(problem("water").system, tmp_path / "FCIDUMP")
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "FCIDUMP").read_bytes()))
    for name in ("FCIDUMP", "packed"):
        assert re.fullmatch(rf"reading {name}, 100%\|finding.*\|", stages_of(tmp_path / name))


def test_an_scf_tells_its_cycles():
    stages = stages_of("Li 0 0 0\nH 0 0 1.6\n", basis="sto-3g")
    assert re.match(r"integrals over 6 .*\|SCF cycle 1, E = -\d+.*stable.*transforming", stages)


def test_only_a_long_load_is_shown(monkeypatch):
    written = threading.Event()

    class Stream(io.StringIO):
        def flush(self):
            written.set()

    monkeypatch.setattr("sys.stderr", stream := Stream())
    with loading.loads_shown():
        announce("quick")
        announce("")
        monkeypatch.setattr(loading, "LINE_SECONDS", 0.01)
        announce("slow \x1b[2J")
        written.wait(60)
    assert re.fullmatch(r"(\d+ s: slow \\x1b\[2J\n)+", stream.getvalue())


@pytest.mark.parametrize("columns", [80, 40])
def test_the_live_line_keeps_to_one_row_and_names_the_rung(monkeypatch, columns):
    screen = io.StringIO()
    terminal = Console(file=screen, force_terminal=True, width=columns, _environ={"TERM": "xterm"})
    monkeypatch.setattr(progress, "Console", lambda **_: terminal)
    monkeypatch.setattr(progress._Bar, "interval", 0)
    ladder = {"walkers": [50, 60], "method": "initiator", "target_error": 1e-9}
    gpuqmc.scan(problem("water").system, **ladder, **SHORT)
    rows = [re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", row) for row in screen.getvalue().split("\r")]
    live = [row.rstrip("\n") for row in rows if "E = " in row]
    assert len(live) >= 300 and all(len(row) <= columns and "\n" not in row for row in live)
    assert "Rung 2 of 2: 60 walkers, initiator, n_a = 3\n" in "".join(rows)
    assert "rung 2/2, equilibrating" in live[-1]
    assert columns < 80 or re.search(r"walkers, E = .*, at most \d+ s left", live[-1])


@pytest.mark.parametrize("seed", range(4))
def test_the_forecast_of_the_end_is_steady(seed):
    """The mean of n terms of this series has the variance (1 + rho) / [(1 - rho) n]."""
    rho, end = 0.9, 60_000
    noise = np.random.default_rng(seed).normal(size=end)
    series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)
    rows = np.rec.fromarrays([series, np.ones(end)], names="numerator,denominator")
    forecast = Forecast(np.sqrt((1 + rho) / (1 - rho) / end))

    def at(step):
        state = SimpleNamespace(
            step=step, growth_from=0, steady_from=0, sampling_from=0, scaled_tau=0.1
        )
        return forecast.last_step(step, estimate(rows[:step], state))

    assert at(300) is None  # too few blocks to tell
    ends = np.array([at(step) for step in range(10_000, end, 1000)])
    # From the 20 blocks that the first may rest on, a variance has a standard deviation of 32%.
    assert np.abs(np.log(ends / end)).max() < 2 * 0.32
