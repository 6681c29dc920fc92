"""Imported before the plots, to say how to get matplotlib if it is absent."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jaxfa.plot needs matplotlib: pip install matplotlib.") from error
