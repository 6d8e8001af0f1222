"""Make power networks smaller and keep them electrically equivalent."""
