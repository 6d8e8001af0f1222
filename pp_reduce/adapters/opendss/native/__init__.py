"""OpenDSS as it is: its engine, scripts and data files. Every call into its private parts is here."""
