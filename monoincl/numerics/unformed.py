"""What the functions of `matrices` ask of a matrix that is kept in factors."""

from abc import ABC, abstractmethod
from typing import Any


class Unformed(ABC):
    """A matrix whose entries are not stored one by one. See `factored`."""

    @property
    @abstractmethod
    def T(self) -> Any: ...

    @abstractmethod
    def formed(self) -> Any:
        """The matrix itself. Raises `TooDense` where that would be too large."""

    @abstractmethod
    def scaled(self, rows: Any, columns: Any | None) -> Any: ...

    @abstractmethod
    def finite_part(self) -> Any: ...

    @abstractmethod
    def row_maxima(self, weights: Any) -> Any: ...
