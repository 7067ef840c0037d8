"""From values to item numbers, in one pass and in bounded memory."""
