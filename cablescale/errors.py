"""The one exception that users are meant to see."""


class CablescaleError(Exception):
    """Input or settings that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     cablescale.open_catalog("results").select(distance=(900, 700))
    ... except cablescale.CablescaleError as error:
    ...     print(error)
    The range 900 to 700 runs backward. Swap its ends.
    """
