"""A trial reduced to what a page can show: a few hundred numbers, whatever its size."""
