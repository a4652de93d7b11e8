"""The errors and the warning that msgen raises on purpose. Anything else is a bug in msgen."""


class MsgenError(Exception):
    """The base of msgen's errors. The message names the cause and the remedy."""


class InputError(MsgenError, ValueError):
    """A model, scheme, problem, file or argument cannot be used. The command line exits with 2."""


class RunError(MsgenError, RuntimeError):
    """A computation started and could not finish. The command line exits with 1."""


class MsgenWarning(UserWarning):
    """A result was computed, but there is a reason to distrust it."""
