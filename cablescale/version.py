"""Stored task results are keyed on this, so raise it when any pass changes."""

__version__ = "0.6.0"
