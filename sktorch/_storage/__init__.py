"""Checkpoints and saved results, as SQLite files of plain data."""
