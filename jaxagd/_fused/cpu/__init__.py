"""The CPU target: each nest of loops gets vector instructions along one of its axes."""
