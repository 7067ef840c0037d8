"""The text of typed values. Two values have the same text only if they are the same value."""
