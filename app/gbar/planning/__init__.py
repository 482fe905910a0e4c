"""Planning a trial: its size and boundaries, a protocol, and a report for the appendix."""
