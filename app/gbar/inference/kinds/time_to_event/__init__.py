"""The analysis of a time to event."""
