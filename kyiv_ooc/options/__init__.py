"""Every option, declared once: its flag, its Python keyword, its check and its saved form."""
