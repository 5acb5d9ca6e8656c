"""Request logs and traces: what a server was asked, and how long it took."""
