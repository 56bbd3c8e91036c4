"""The package's own errors and warnings. Bad input raises plain `ValueError`."""


class DivergenceError(RuntimeError):
    """Learning blew up, or its answer failed a check. The message says what to change."""


class DataWarning(UserWarning):
    """The data may not support the policy that was asked for."""


class UnsafeControllerError(DivergenceError):
    """A controller failed its check on the fitted plant. `check` holds the evidence."""

    def __init__(self, message: str, check: object = None) -> None:
        super().__init__(message)
        self.check = check
