"""Enrolments and outcomes from a file: all of it or none. See docs/imports.md."""

from gbar.edc.batches.importing import import_enrolments, import_outcomes
from gbar.edc.batches.options import EnrolmentOptions, OutcomeOptions
from gbar.edc.batches.report import BadFile, ImportReport, RowProblem
from gbar.edc.batches.source import MAX_UPLOAD_BYTES

__all__ = [
    "MAX_UPLOAD_BYTES",
    "BadFile",
    "EnrolmentOptions",
    "ImportReport",
    "OutcomeOptions",
    "RowProblem",
    "import_enrolments",
    "import_outcomes",
]
