"""Waiting for another process."""

import time


def eventually(condition):
    deadline = time.monotonic() + 180  # only so that a failure ends
    while not condition():
        assert time.monotonic() < deadline, "what was awaited never happened"
        time.sleep(0.1)
