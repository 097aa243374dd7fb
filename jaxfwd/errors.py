"""The exceptions that jaxfwd raises for bad input."""


class InputError(ValueError):
    """Input that jaxfwd refuses. The message names the field, the rule and the value.

    Examples:
        >>> try:
        ...     jaxfwd.Options(expiry=0.5, forward=70.0, strike=70.0, discount=[0.98, 98])
        ... except jaxfwd.InputError as error:
        ...     print(error)
        discount[1]: must be a factor such as 0.98, and at most 2, but is 98
    """


class RowError(InputError):
    """Bad input in one row of a table. File readers turn `row` into a line number."""

    def __init__(self, row: int, field: str, problem: str) -> None:
        super().__init__(f"{field}[{row}]: {problem}")
        self.row, self.field, self.problem = row, field, problem
