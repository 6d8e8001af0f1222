"""Convert pandapower nets to and from files."""
