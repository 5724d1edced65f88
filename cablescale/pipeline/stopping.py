"""The error that ends a whole run, where any other fails only its cable."""

from cablescale.errors import CablescaleError

RESUME = "Finished tasks are kept: the same command resumes."
STOPPED = f"The run was stopped. {RESUME}"


class RunStopped(CablescaleError):
    """The cluster or the output folder was lost."""
