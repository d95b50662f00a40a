"""A cached property that takes no lock."""

import functools
from typing import TYPE_CHECKING, Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """Python 3.11's own locks all instances at once, so a shard that waits for its peers would block other fits."""

    if not TYPE_CHECKING:

        def __get__(self, instance: object, owner: object = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
