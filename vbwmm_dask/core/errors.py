"""The errors and warnings that the package raises on purpose."""


class VBWMMError(Exception):
    """A problem that the user can fix. The message names the cause and the remedy."""


class InputError(VBWMMError, ValueError):
    """A scene, file or option that cannot be used."""


class NotFittedError(InputError, AttributeError):
    """A result was asked of a classifier that has none."""


class ResourceError(VBWMMError, RuntimeError):
    """Memory, disk, a cluster or an optional package is missing or too small."""


class InputWarning(UserWarning):
    """The input was used, but something in it was guessed, left out or masked."""


class ConvergenceWarning(UserWarning):
    """A fit stopped at its iteration limit."""
