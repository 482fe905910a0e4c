"""The guided forms that write a protocol, or amend one."""
