"""The tables as queries see them. Only the migrations build them.

History is append-only, and the database enforces that. Each history row names the audit `entry`
that wrote it, and that entry holds the row's digest. Times are fixed-width UTC text, so that a row
hashes alike on every database and in an archive.
"""

from typing import Any

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()
Json = JSON(none_as_null=True)


def trial_key(primary_key: bool = True) -> Column[str]:
    return Column(
        "trial_id", Text, ForeignKey("trials.id"), primary_key=primary_key, nullable=False
    )


def required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _history(name: str, *columns: Any) -> Table:
    """An entry writes at most one row to a table."""
    entry = Column("entry", Integer, primary_key=True, autoincrement=False)
    return Table(name, metadata, trial_key(), entry, *columns)


# The row that a writer locks. It holds the head of the trial's audit chain.
trials = Table(
    "trials",
    metadata,
    Column("id", Text, primary_key=True),
    required("secret", LargeBinary),
    required("head_entry", Integer),
    required("head_hash", Text),
)

audit = _history(
    "audit",
    required("at", Text),
    required("actor", Text),
    required("action", Text),
    Column("unit_id", Text),
    Column("reason", Text),
    Column("detail", Json),
    required("records", Json),
    required("hash", Text),
)

protocols = _history(
    "protocols",
    required("document", Json),
    # Set where this version changed the analysis plan of a running trial.
    Column("plan_amended_at", Text),
    Column("after_unblinding", Boolean),
)

statuses = _history("statuses", required("status", Text))

keys = _history(
    "keys",
    required("id", Text),
    required("name", Text),
    required("role", Text),
    Column("site", Text),
    required("hash", Text),
    required("created_at", Text),
    Column("expires_at", Text),
    Index("keys_by_id", "id", unique=True),
    Index("keys_by_hash", "hash", unique=True),
)

key_endings = _history(
    "key_endings",
    required("key_id", Text),
    required("ends_at", Text),
    required("revoked", Boolean),
    Index("key_endings_by_key", "key_id"),
)

design_versions = _history(
    "design_versions",
    required("number", Integer),
    required("first_sequence", Integer),
    required("size", Integer),
    required("rule", Text),
    Column("fit", Integer),
    required("floor", Double),
    Column("probability", Double),
    required("site_probabilities", Json),
    Column("fit_failure", Text),
    # Set where this version is the first to use its fit, which saw all outcomes before `entry`.
    Column("models", Json),
    Column("fit_outcomes", Integer),
    Column("fit_changes", Integer),
    Column("bases", Json),
    Column("shares", Json),  # in place of `probability`, with more than two arms
    Index("design_versions_by_number", "trial_id", "number", unique=True),
)

assignments = _history(
    "assignments",
    required("sequence", Integer),
    required("stage", Integer),
    required("unit_id", Text),
    Column("site", Text),
    required("covariates", Json),
    required("design_version", Integer),
    # These are null at a stage where the unit was not randomized.
    Column("arm", Integer),
    Column("probability", Double),
    Column("average", Double),
    Column("target", Double),
    Column("draw", Double),
    Column("code", Text),
    required("at", Text),
    Column("probabilities", Json),  # in place of `probability`, with more than two arms
    Column("design_probabilities", Json),  # where a draw rule moved the chances away from these
    Column("eligibility", Json),  # the criteria that were confirmed
    Column("outside", Text),  # how it was made, if not by a draw of this record
    Index("assignments_by_sequence", "trial_id", "sequence", "stage", unique=True),
    Index("assignments_by_unit", "trial_id", "unit_id", "stage", unique=True),
    Index("assignments_by_code", "code"),
)

# A unit's latest row for each outcome counts. A null value declares the outcome missing.
outcomes = _history(
    "outcomes",
    required("sequence", Integer),
    Column("value", Double),
    Column("outcome", Text),  # a secondary one's name
    Column("extent", Double),  # the days followed, or the exposure
)

corrections = _history(
    "corrections",
    required("sequence", Integer),
    required("stage", Integer),
    required("covariates", Json),
)

# A unit's id and site from here on. Its assignments keep those that it was randomized with.
identities = _history(
    "identities", required("sequence", Integer), required("unit_id", Text), Column("site", Text)
)

flags = _history(
    "flags", required("sequence", Integer), required("flag", Text), required("value", Boolean)
)

# The latest row of an id counts, until a unit is enrolled with that id.
screen_failures = _history(
    "screen_failures", required("unit_id", Text), Column("site", Text), required("unmet", Json)
)

# Each kit that an entry added or changed, as it is from then on.
kit_lists = _history("kit_lists", required("kits", Json))

# A unit's first row goes with its assignment. Each later one replaces the kit before it.
kit_issues = _history(
    "kit_issues",
    required("sequence", Integer),
    required("kit", Text),
    required("at", Text),
    Index("kit_issues_by_kit", "trial_id", "kit", unique=True),
)

looks = _history(
    "looks",
    required("number", Integer),
    required("method", Integer),
    required("result", Json),
    required("sequences", Json),
    required("average_design", Json),
    Index("looks_by_number", "trial_id", "number", unique=True),
)

HISTORY = (
    *(protocols, statuses, keys, key_endings, design_versions),
    *(assignments, outcomes, corrections, identities, flags, looks),
    *(screen_failures, kit_lists, kit_issues),
)

# Derived from history, and kept for the latest data cut alone.
average_designs = Table(
    "average_designs",
    metadata,
    trial_key(),
    required("entry", Integer),
    required("analyzed", Integer),
    required("at", Text),
    required("design", LargeBinary),
)

estimates = Table(
    "estimates",
    metadata,
    trial_key(),
    Column("question", Text, primary_key=True),
    required("entry", Integer),
    required("analyzed", Integer),
    required("method", Integer),
    required("result", Json),
)

# A cache, which no backup holds. See `trials.checkpoints`.
checkpoints = Table(
    "checkpoints",
    metadata,
    trial_key(),
    required("signature", Text),
    required("state", LargeBinary),
)
