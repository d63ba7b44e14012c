"""Shapes of CP's components. A scan or a banded solve has no array-API form, so these are NumPy's.

They work on one factor at a time, through `Backend.on_host`, and never see the data.
"""
