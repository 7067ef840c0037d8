"""Find every small combination of values that singles a person out."""

__version__ = "0.1.0"
