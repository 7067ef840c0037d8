"""The failures a user can act on. A message names the cause and the way out, never a record."""


class KyivError(Exception):
    """Base of every error that kyiv-ooc raises on purpose."""


class InputError(KyivError):
    """Bad usage or bad input (exit 2)."""


class ResourceError(KyivError):
    """Not enough memory or disk, or no cluster to run on (exit 3)."""


class RunError(KyivError):
    """A run directory that is damaged, locked or of a newer format (exit 3)."""


class DamagedFileError(RunError):
    """One file of a run is missing or does not match its checksum."""

    def __init__(self, path: str, fault: str) -> None:
        super().__init__(path, fault)
        self.path = path
        self.fault = fault

    def __str__(self) -> str:
        return (
            f"{self.path} {self.fault}. Run the same `kyiv-ooc mine` command again to compute "
            "it afresh, or add --restart to start over."
        )
