"""The public functions, and the one `run_*` function per command that every interface calls.

This module imports nothing, so that a caller loads only the libraries that its command needs.
"""
