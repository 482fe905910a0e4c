from tests.support.mailbox import mailbox as mailbox
from tests.support.people import new_office as new_office
