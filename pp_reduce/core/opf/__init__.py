"""What becomes of the limits of an OPF, and the prices at removed nodes."""
