"""Files, local or remote: finding, reading, writing, locking, and telling when they change."""
