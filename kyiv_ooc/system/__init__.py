"""All that knows the platform: memory and CPU limits, locks, scratch folders and durable files."""
