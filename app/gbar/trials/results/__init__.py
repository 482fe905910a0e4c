"""What the data say: estimates, looks, exports and summaries."""
