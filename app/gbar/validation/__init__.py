"""`gbar validate`: shows that this installation works, on scratch storage beside its database."""
