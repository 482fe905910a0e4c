"""The pages that each role is offered. The first is its home."""

from gbar.trials.access.roles import Caller, Role

_OVERSIGHT = {"/recruitment": "Recruitment", "/units": "Units", "/audit": "Audit trail"}
_EDC = {"/connection": "EDC"}
_TABS: dict[Role, dict[str, str]] = {
    "statistician": {"/results": "Results", "/design": "Design", "/looks": "Looks"}
    | _OVERSIGHT
    | _EDC,
    "enroller": {"/site": "Overview", "/enroll": "Enroll", "/units": "Units"} | _EDC,
    "monitor": _OVERSIGHT | _EDC,
    "admin": {"/recruitment": "Recruitment", "/status": "Status", "/arms": "Arms"}
    | {"/amend": "Amend", "/people": "People", "/keys": "Keys", "/audit": "Audit trail"}
    | _EDC,
    "pharmacy": {"/dispense": "Dispense"},
    "unblinder": {"/unblind": "Emergency unblinding"},
}


PERSONAL_TABS = {"/roles": "Your roles", "/notices": "Notices", "/account": "Account"}


def tabs(caller: Caller) -> dict[str, str]:
    if caller.trial is None:
        return {
            "/trials": "Trials",
            "/people": "People",
            "/keys": "Admin keys",
            "/audit": "Audit trail",
        }
    return _TABS[caller.role]
