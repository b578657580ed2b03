"""PEST control files, with their templates and instruction files."""
