"""Numbered kits of medication, by which a blinded site needs no unblinded pharmacist."""
