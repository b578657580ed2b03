"""Calibrating a model that gives another answer at every call."""
