"""Which of a person's roles a page is shown in.

Each address names its role, so two tabs can be in two trials and a form still reaches its own.
"""

from gbar.errors import Forbidden
from gbar.trials.access.authentication import as_caller
from gbar.trials.access.roles import Caller, Permission
from gbar.web.visit import ROLE_COOKIE, Visit


def role_for(visit: Visit, permission: Permission) -> Caller | None:
    """None if the person has to choose."""
    held = {role.id: as_caller(role) for role in visit.person.roles}
    if named := visit.asked("as").get("as"):
        if named not in held:
            raise Forbidden("This address is for a role that you do not hold, or no longer do.")
        return held[named]
    trial = visit.asked("trial").get("trial")
    here = [role for role in held.values() if trial is None or role.trial in (None, trial)]
    fitting = [role for role in here if role.may(permission)] or here
    last = held.get(visit.cookie(ROLE_COOKIE))
    if last in fitting and visit.request.method != "POST":
        return last
    if len(fitting) == 1:
        return fitting[0]
    if visit.request.method == "POST":
        raise Forbidden("Nothing was changed. Choose one of your roles, and send the form again.")
    return None
