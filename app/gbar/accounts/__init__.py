"""People: their accounts, how they sign in, and the roles that they hold.

A role is a row of `keys` with no secret, so a person is a `Caller` like any other.
"""
