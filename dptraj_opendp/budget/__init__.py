"""Trusted code that composes the losses of several releases. It imports only the core."""
