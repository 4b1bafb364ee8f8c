"""This trusted folder composes the losses of several releases. It imports only the core."""
