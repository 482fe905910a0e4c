"""Enrolments, outcomes and kits from a file: all of it or none. See docs/imports.md."""

from gbar.edc.batches.importing import import_enrolments, import_outcomes
from gbar.edc.batches.kits import import_kits
from gbar.edc.batches.options import EnrolmentOptions, KitOptions, OutcomeOptions, OutsideOptions
from gbar.edc.batches.outside import import_outside
from gbar.edc.batches.report import BadFile, ImportReport, RowProblem
from gbar.edc.batches.source import MAX_UPLOAD_BYTES

__all__ = [
    "MAX_UPLOAD_BYTES",
    "BadFile",
    "EnrolmentOptions",
    "ImportReport",
    "KitOptions",
    "OutcomeOptions",
    "OutsideOptions",
    "RowProblem",
    "import_enrolments",
    "import_kits",
    "import_outcomes",
    "import_outside",
]
