"""The sets within which a fit keeps a parameter."""

from typing import Literal, TypeAlias

Constraint: TypeAlias = (
    Literal["positive", "semidefinite", "unit_ball", "fixed"]
    | tuple[Literal["above"], float]
    | tuple[Literal["rank"], int]
)
