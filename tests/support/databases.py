"""Choosing among the databases that the fixtures offer."""

import pytest


def only_on(database):
    """For a slow test of what both databases do alike."""
    return pytest.mark.parametrize("database_url", [database], indirect=True, scope="session")
