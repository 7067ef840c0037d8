"""To be deleted."""

from kyiv_ooc.protection.order import WorkPlace, default_folder

__all__ = ["WorkPlace", "default_folder"]
