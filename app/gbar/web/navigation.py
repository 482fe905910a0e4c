"""The pages that each role is offered. The first is its home."""

from gbar.protocol import Protocol
from gbar.trials.access.roles import Caller, Role

_UNITS, _TRAIL, _EDC = {"/units": "Participants"}, {"/audit": "Audit trail"}, {"/connection": "EDC"}
_OVERSIGHT = {"/recruitment": "Recruitment"} | _UNITS | _TRAIL
_OUTSIDE = {"/outside": "Outside assignments"}
_TABS: dict[Role, dict[str, str]] = {
    "statistician": {"/results": "Results", "/design": "Design", "/looks": "Looks"}
    | (_OVERSIGHT | _EDC | _OUTSIDE),
    "enroller": {"/site": "Overview", "/enroll": "Enroll"} | _UNITS | {"/import": "Import"} | _EDC,
    "monitor": _OVERSIGHT | _EDC,
    "admin": {"/recruitment": "Recruitment", "/status": "Status", "/amend": "Protocol"}
    | {"/arms": "Arms", "/sites": "Sites", "/people": "People", "/keys": "Keys"}
    | (_TRAIL | _EDC),
    "pharmacy": {"/kits": "Kits", "/dispense": "Dispense"} | _OUTSIDE,
    "unblinder": {"/unblind": "Emergency unblinding"},
}
PERSONAL_TABS = {"/roles": "Your roles", "/notices": "Notices", "/account": "Account"}


def tabs(caller: Caller, protocol: Protocol | None) -> dict[str, str]:
    if protocol is None:
        return {"/trials": "Trials", "/people": "People", "/keys": "Admin keys"} | _TRAIL
    return {
        path: name for path, name in _TABS[caller.role].items() if protocol.kits or path != "/kits"
    }
