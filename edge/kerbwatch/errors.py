"""Keeps the import path that release 0.1.0 had."""

from kerbwatch.core.errors import KerbwatchError

__all__ = ["KerbwatchError"]
