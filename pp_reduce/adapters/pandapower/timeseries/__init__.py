"""Profiles, moved controllers and time series on reduced pandapower nets."""
