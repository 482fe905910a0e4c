"""How far a trial has come, for those who oversee it."""

from gbar.api.routing import Auditor, TheService, new_router
from gbar.trials.results.progress import Progress, progress

router = new_router("Analysis")


@router.get("/progress")
def trial_progress(service: TheService, caller: Auditor) -> Progress:
    """How far the trial has come, and where it will probably end. It shows no effect."""
    return progress(service, caller)
