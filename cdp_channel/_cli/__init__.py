"""The `cdp-channel` command. Only a command that runs imports NumPy, so help is instant."""
