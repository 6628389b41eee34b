"""The option declarations. They are plain data, so `--help` imports no numerical library."""
