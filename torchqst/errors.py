"""The package's own error."""


class InputError(ValueError):
    """A file, array or option that cannot be used. The message names the place and the cause.

    >>> try:
    ...     qst.named_state("dimer", 3)
    ... except qst.InputError as error:
    ...     print("even" in str(error))
    True
    """
