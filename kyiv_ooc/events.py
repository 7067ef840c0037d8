"""How long jobs talk to whoever started them."""


class Observer:
    """Hears of a job's progress and can stop it. This base class ignores everything."""

    def notice(self, text: str) -> None:
        """Something the user should know, in one or two sentences."""

    def stage(self, name: str) -> None:
        """A new stage begins, such as "reading" or "size 4"."""

    def progress(self, fraction: float | None, detail: str = "") -> None:
        """The stage is this far along (None when that cannot be known)."""

    def check(self) -> None:
        """Called at least twice a second from the job's own thread; raises to stop the job."""
