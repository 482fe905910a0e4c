"""Which of gbar's methods a trial has been fitted and analysed by, as its trail tells."""

from sqlalchemy import select

from gbar.method import METHOD
from gbar.storage.chain import Action, Chain
from gbar.storage.tables import audit

_UNNAMED = 1  # the first release wrote none down


def record_method(chain: Chain, at: str) -> None:
    """Adds an entry if the trail last named another method than this release's."""
    naming = audit.c.action.in_((Action.TRIAL_CREATED, Action.METHOD_CHANGED))
    query = select(audit.c.detail).where(audit.c.trial_id == chain.trial_id, naming)
    detail = chain.connection.scalar(query.order_by(audit.c.entry.desc()).limit(1))
    if (old := (detail or {}).get("method", _UNNAMED)) != METHOD:
        chain.append(at, "gbar", Action.METHOD_CHANGED, detail={"method": METHOD, "was": old})
