"""pandapower as it is: its tables, options and solvers. Every call into its private parts is here."""
