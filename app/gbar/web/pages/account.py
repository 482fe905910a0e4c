"""A person's own pages: their roles, their notices and their credentials."""

from fastapi import Response
from fastapi.responses import RedirectResponse

from gbar.accounts import setting_up
from gbar.errors import GbarError
from gbar.mail.outbox import read_notices
from gbar.web.confirming import confirmed
from gbar.web.pages.welcome import new_password
from gbar.web.routing import MENDABLE, Pages, admit
from gbar.web.visit import Visit

pages = Pages()


@pages.personal("/roles", "GET")
def show_roles(visit: Visit) -> Response:
    return visit.page("roles.html", roles=visit.person.roles)


@pages.personal("/notices", "GET")
def show_notices(visit: Visit) -> Response:
    with visit.service.database.writing() as connection:
        notices = read_notices(connection, visit.person.account.id, visit.service.now())
    return visit.page("notices.html", notices=notices)


@pages.personal("/account", "GET")
def show_account(visit: Visit, error: GbarError | None = None) -> Response:
    return visit.page("account.html", error, account=visit.person.account)


@pages.personal("/account/password", "POST")
def change_password(visit: Visit) -> Response:
    account = visit.person.account
    try:
        password = new_password(visit)
        with confirmed(visit):
            token = setting_up.change_password(visit.service, account, password)
    except MENDABLE as error:
        return show_account(visit, error)
    return admit(visit, token, visit.redirect("/account", done="changed"))


@pages.personal("/account/app", "POST")
def change_app(visit: Visit) -> Response:
    account = visit.person.account
    try:
        with confirmed(visit):
            path = setting_up.renewal_link(visit.service, account)
    except MENDABLE as error:
        return show_account(visit, error)
    return RedirectResponse(visit.root + path, 303)
