"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input or options. The message names the file, the cause and the remedy."""


class EmptyInputError(InputError):
    """An event list or light curve with too few rows to search, which a merge can do without."""


def describe(error: BaseException) -> str:
    """An error as users should read it."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory. Give a smaller --memory, or use more nodes."
    return str(error)
