"""The admin's pages about people: who holds which role, invitations, and accounts."""

from fastapi import Response

from gbar.accounts import administration
from gbar.accounts.administration import Invitation, Invited
from gbar.errors import Forbidden, GbarError
from gbar.mail.outbox import backlog
from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.trials.access import keys
from gbar.trials.access.roles import TRIAL_ROLES, Permission
from gbar.web.pages.admin import role_fields
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/people", Permission.ADMINISTER)
def show_people(visit: Visit, error: GbarError | None = None) -> Response:
    members = administration.list_people(visit.service, visit.caller)
    with visit.service.database.reading() as connection:
        mail = backlog(connection)
    return visit.page("people.html", error, members=members, roles=TRIAL_ROLES, mail=mail)


@pages.post("/people", Permission.ADMINISTER)
def invite(visit: Visit) -> Response:
    try:
        request = parse(Invitation, role_fields(visit) | visit.sent("email"))
        invited = administration.invite(visit.service, visit.caller, request, visit.can_mail)
    except (*MENDABLE, Forbidden) as error:
        return show_people(visit, error)
    return _link_page(visit, invited) if invited.link else visit.redirect("/people", done="invited")


@pages.get("/person", Permission.ADMINISTER)
def show_person(visit: Visit, error: GbarError | None = None) -> Response:
    member = administration.describe(visit.service, visit.caller, _account_id(visit))
    return visit.page("person.html", error, member=member)


@pages.post("/person", Permission.ADMINISTER)
def change_person(visit: Visit) -> Response:
    # An account belongs to no one trial, whichever the admin came from.
    service, caller, account_id = visit.service, visit.caller.anywhere(), _account_id(visit)
    step = choose("step", visit.form.get("step"), ["end", "unlock", "reset", "deactivate"])
    try:
        why = parse(keys.Revocation, visit.sent("reason"))
        if step == "end":
            keys.end_key(service, caller, visit.form.get("key_id", ""), why)
        elif step == "unlock":
            administration.unlock(service, caller, account_id)
        elif step == "deactivate":
            administration.deactivate(service, caller, account_id, why.reason)
        elif (invited := administration.reset(service, caller, account_id, visit.can_mail)).link:
            return _link_page(visit, invited)
    except MENDABLE as error:
        return show_person(visit, error)
    return visit.redirect("/person", account=account_id, done=step)


def _account_id(visit: Visit) -> str:
    return visit.request.query_params.get("account", "")


def _link_page(visit: Visit, invited: Invited) -> Response:
    link = f"{visit.settings.public_url or visit.root}{invited.link}"
    return visit.page("invited.html", account=invited.account, link=link)
