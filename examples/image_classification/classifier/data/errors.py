"""The error of data that cannot be used."""


class DataError(Exception):
    """The data cannot be used, for a reason that the message gives."""
