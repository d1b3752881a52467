"""A cache of a method's latest results that dies with its instance."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def recent(count: int) -> Callable[[Method], Method]:
    """`lru_cache` would tie the instance in a cycle, and a sweep would pile up large arrays."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def remembering(self: Any, *key: Any) -> Any:
            results = self.__dict__.setdefault(f"_recent_{method.__name__}", {})
            result = results.pop(key) if key in results else method(self, *key)
            results[key] = result
            if len(results) > count:
                del results[next(iter(results))]
            return result

        return cast(Method, remembering)

    return decorate
