"""What an installation must do, where that is asked for, and the check that shows it."""

from gbar.validation import answers, blinding, draws, records
from gbar.validation.bench import Check

_ACCURATE = "21 CFR 11.10(a)"
_RANDOM = "ICH E9 2.3.2"
_BLIND = "ICH E9 2.3.1"
_TRAIL = "21 CFR 11.10(e)"

CHECKS = (
    Check("I1", "The software is as it was installed", _ACCURATE, records.files_are_intact),
    Check("K1", "A plain trial gets the textbook answer", _ACCURATE, answers.difference_of_means),
    Check("K2", "The design adapts, and the estimate holds", _ACCURATE, answers.adaptive_design),
    Check("K3", "Risks, scales and counts are right", _ACCURATE, answers.other_outcomes),
    Check("K4", "Survival is right", _ACCURATE, answers.survival),
    Check("K5", "Sizes and boundaries are right", "ICH E9 3.5, 4.5", answers.size_and_boundaries),
    Check("D1", "Draws are uniform and independent", _RANDOM, draws.uniform_generator),
    Check("D2", "Arms follow the ratio, and differ between trials", _RANDOM, draws.arms_in_ratio),
    Check("D3", "Stratified blocks balance", _RANDOM, draws.blocks_balance),
    Check("D4", "Nobody is randomized twice", _RANDOM, draws.assigned_once),
    Check("B1", "Blinded staff learn no arm or outcome", _BLIND, blinding.nothing_leaks),
    Check("B2", "Only the right role can act", "21 CFR 11.10(d), (g)", blinding.roles_are_enforced),
    Check("B3", "Unblinding is on record", f"{_BLIND}; {_TRAIL}", blinding.unblinding_is_audited),
    Check("B4", "The checklist and the kits bind", "21 CFR 11.10(f)", blinding.checklist_and_kits),
    Check("T1", "History cannot be edited", _TRAIL, records.history_is_append_only),
    Check("T2", "Tampering is found", f"{_ACCURATE}, (e)", records.tampering_is_found),
    Check("T3", "An archive is a true copy", "21 CFR 11.10(b)", records.archive_stands_alone),
    Check(
        "R1", "A backup restores, and the trial goes on", "21 CFR 11.10(c)", records.backup_restores
    ),
)
