"""The evidence: the audit trail, its verification, and archives."""
