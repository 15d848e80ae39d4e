"""The domain logic. Nothing here has a clock, a socket or a database."""
