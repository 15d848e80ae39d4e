"""Keeps the import path that release 0.1.0 had."""

from kerbwatch.files.tables import *  # noqa: F403
