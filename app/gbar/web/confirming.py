"""Asking a person for their credentials again. `credentials.html` has the form's fields."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gbar.accounts.signing_in import confirm_with_password, person_of
from gbar.errors import Unavailable
from gbar.trials.access import sign_ins
from gbar.web.visit import SIGN_IN_COOKIE, Visit


@contextmanager
def confirmed(visit: Visit) -> Iterator[None]:
    """A confirmation serves one step. If the step is refused, it still serves the next try."""
    service, person = visit.service, visit.signed_in_person
    if person is None:  # a key has nothing more to give
        yield
        return
    if not person.is_confirmed:
        password, code = (visit.form.get(name, "") for name in ("own_password", "own_code"))
        confirm_with_password(service, person, password, code)
        sign_in = sign_ins.resume(service, visit.cookie(SIGN_IN_COOKIE))
        visit.signed_in_person = person_of(service, sign_in)
    yield
    # The step is done, so its answer must not be lost to this.
    with suppress(Unavailable), service.database.writing() as connection:
        sign_ins.set_confirmed(connection, person.sign_in, None)
