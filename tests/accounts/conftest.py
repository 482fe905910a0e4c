from tests.support.browser import browser as browser
from tests.support.mailbox import mailbox as mailbox
from tests.support.people import new_office as new_office
from tests.support.provider import provider as provider
