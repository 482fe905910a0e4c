"""Messages to people. Each is stored in the transaction that causes it, and mailed afterwards."""
