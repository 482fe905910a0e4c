"""Which of gbar's methods this release fits designs and makes estimates by."""

METHOD = 2
"""Raise this when a change alters estimates, so that stored results are not taken for new ones."""
