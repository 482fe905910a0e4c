"""Time and memory of verify, archive, backup and restore. `benchmarks.speed` runs this."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def peak_megabytes(pid: int) -> float:
    """0 once the process has ended. `getrusage` would count what it was forked from."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def _command(url: str, *arguments: object) -> None:
    started, command = time.perf_counter(), [sys.executable, "-m", "gbar", *map(str, arguments)]
    environment, peak = os.environ | {"GBAR_DATABASE_URL": url}, 0.0
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = peak_megabytes(process.pid) or peak
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"gbar {arguments[0]} failed")
    elapsed = time.perf_counter() - started
    print(f"       gbar {arguments[0]}: {elapsed:.0f} s, {peak:.0f} MB", flush=True)


def measure(url: str, trial_id: str) -> None:
    _command(url, "verify", trial_id)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _command(url, "archive", trial_id, folder / "archive.zip")
        _command(url, "backup", folder / "backup.zip")
        _command(f"sqlite:///{folder / 'restored.db'}", "restore", folder / "backup.zip")
