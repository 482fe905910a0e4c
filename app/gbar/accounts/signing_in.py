"""Signing in as a person, and giving one's credentials again before a grave step."""

from dataclasses import dataclass
from datetime import timedelta

from gbar.accounts import attempts, links
from gbar.accounts.credentials import is_password, spend_code
from gbar.accounts.records import NO_CREDENTIALS, Account, Desk, at_desk, existing, find
from gbar.errors import InvalidInput, Unauthenticated
from gbar.mail.outbox import Message, count_unread
from gbar.storage.chain import Action
from gbar.storage.times import stamp
from gbar.trials.access import sign_ins
from gbar.trials.access.authentication import Key, roles_of
from gbar.trials.service import Service

CONFIRMATION_LASTS = timedelta(minutes=5)
CODE_LASTS = timedelta(minutes=2)  # or an emergency would have to wait for the app's next code


@dataclass(frozen=True)
class Person:
    """Someone who is signed in."""

    account: Account
    roles: list[Key]
    sign_in: sign_ins.SignIn
    is_confirmed: bool
    needs_code: bool
    unread: int


@dataclass(frozen=True)
class Vouched:
    """Whom the OpenID provider says a browser belongs to."""

    issuer: str
    subject: str
    verified_email: str | None


def person_of(service: Service, sign_in: sign_ins.SignIn) -> Person:
    now = service.clock()
    with service.database.reading() as connection:
        account = existing(connection, sign_in.holder)
        if account.status != "active":
            raise Unauthenticated("Your sign-in has ended. Sign in again.")
        return Person(
            account,
            roles_of(connection, account.id, stamp(now)),
            sign_in,
            is_confirmed=(sign_in.confirmed_at or "") > stamp(now - CONFIRMATION_LASTS),
            needs_code=sign_in.created_at <= stamp(now - CODE_LASTS),
            unread=count_unread(connection, account.id),
        )


def with_password(service: Service, email: str, password: str, code: str, client: str) -> str:
    """A sign-in's token. Every failure has the same words, and takes the same time."""
    email = email.strip().lower()
    attempts.of_client(client).spend(service)
    is_last = attempts.to_sign_in(email).spend(service)
    with attempts.evenly():
        with service.database.reading() as connection:
            account = find(connection, email=email)
        knows_password = is_password(account, password)
        if account is not None:
            with at_desk(service) as desk:
                if knows_password and _has_code(desk, account, code):
                    attempts.of_client(client).refund(desk.connection)
                    attempts.to_sign_in(email).clear(desk.connection)
                    return admit(desk, account, "password and code")
                record_failure(desk, account, is_last)
    raise Unauthenticated(
        "The address, the password or the code is wrong. A code works once, so wait for the next."
    )


def _has_code(desk: Desk, account: Account, code: str | None) -> bool:
    """`account` is as it was when its password was checked, outside the lock."""
    current = existing(desk.connection, account.id)
    if current.password_hash != account.password_hash:
        return False
    return code is None or spend_code(desk, current, code)


def record_failure(desk: Desk, account: Account, is_last: bool) -> None:
    action = Action.ACCOUNT_LOCKED_OUT if is_last else Action.SIGN_IN_FAILED
    desk.record(action, account, by="someone unknown")
    if is_last and account.password_hash:
        body = (
            f"Someone gave a wrong password or code for your account {attempts.PER_PERSON} times, "
            f"so it takes none for {attempts.LOCK_OUT.seconds // 60} minutes. "
            "If it was not you, tell an admin."
        )
        desk.tell(account, Message("Your gbar account is locked for a while", body))


def admit(desk: Desk, account: Account, how: str) -> str:
    desk.record(Action.SIGNED_IN, account, how=how)
    return sign_ins.start(desk.connection, desk.now, account.id)


def through_provider(service: Service, vouched: Vouched) -> str:
    """An address finds the account once. After that only the provider's own id does."""
    with at_desk(service) as desk:
        account = find(desk.connection, issuer=vouched.issuer, subject=vouched.subject)
        return admit(desk, account or _adopt(desk, vouched), "provider")


def _adopt(desk: Desk, vouched: Vouched) -> Account:
    if vouched.verified_email is None:
        raise Unauthenticated("The provider gave no verified e-mail address for you.")
    account = find(desk.connection, email=vouched.verified_email)
    if account is None or account.status == "deactivated" or account.subject is not None:
        raise Unauthenticated("No invitation is open for your address. Ask an admin for one.")
    # A password would outlive the person's place at the institution, so it goes.
    links.withdraw(desk, account)
    sign_ins.end_all(desk.connection, account.id)
    bound = NO_CREDENTIALS | {"issuer": vouched.issuer, "subject": vouched.subject}
    desk.record(Action.ACCOUNT_SET_UP, account, issuer=vouched.issuer, subject=vouched.subject)
    if account.password_hash:
        body = "You now sign in through your institution, and your gbar password has ended."
        desk.tell(account, Message("How you sign in to gbar has changed", body))
    return desk.change(account, **bound, status="active", link_copied_by=None)


def confirm_with_password(service: Service, person: Person, password: str, code: str) -> None:
    account = person.account
    if account.password_hash is None:
        raise InvalidInput("First confirm who you are, by signing in again at your institution.")
    if not password or (person.needs_code and not code.strip()):
        wanted = "password and a new code" if person.needs_code else "password"
        raise InvalidInput(f"Give your {wanted}, to confirm who you are.")
    is_last = attempts.to_confirm(account.email).spend(service)
    knows_password = is_password(account, password)
    with at_desk(service) as desk:
        if knows_password and _has_code(desk, account, code if person.needs_code else None):
            attempts.to_confirm(account.email).clear(desk.connection)
            return _confirm(desk, person)
        record_failure(desk, account, is_last)
    raise InvalidInput(
        "The password or the code is wrong. A code works once, so wait for the next."
    )


def confirm_through_provider(service: Service, person: Person, vouched: Vouched) -> None:
    if (vouched.issuer, vouched.subject) != (person.account.issuer, person.account.subject):
        raise InvalidInput("Someone else signed in at the provider, so nothing is confirmed.")
    with at_desk(service) as desk:
        _confirm(desk, person)


def _confirm(desk: Desk, person: Person) -> None:
    desk.record(Action.CREDENTIALS_CONFIRMED, person.account)
    sign_ins.set_confirmed(desk.connection, person.sign_in, desk.at)
