"""Check the arrays in a call against the shapes in its annotations.

jaxtyping's import hook would wrap every function and closure, and double the time of the tests.
"""

import functools
import importlib
import inspect
import pkgutil
import typing

from jaxtyping import AbstractArray, jaxtyped


def _arrays(annotation):
    """The array types in an annotation, each with its place in any tuples around it."""
    if typing.get_origin(annotation) is tuple and ... not in annotation.__args__:
        parts = enumerate(annotation.__args__)
        return [((n, *place), kind) for n, part in parts for place, kind in _arrays(part)]
    is_array = inspect.isclass(annotation) and issubclass(annotation, AbstractArray)
    return [((), annotation)] * is_array


@functools.cache
def _checked(function):
    code = inspect.unwrap(function).__code__
    names = code.co_varnames[: code.co_argcount]
    wanted = [
        (name, *own) for name, kind in function.__annotations__.items() for own in _arrays(kind)
    ]

    @functools.wraps(function)
    def checked(*args, **kwargs):
        given = dict(zip(names, args, strict=False), **kwargs)
        given["return"] = function(*args, **kwargs)
        with jaxtyped("context"):
            for name, place, kind in wanted:
                if name in given:
                    value = functools.reduce(lambda whole, n: whole[n], place, given[name])
                    if not isinstance(value, kind):
                        raise TypeError(f"{function.__qualname__}: {name} is not {kind.__name__}")
        return given["return"]

    return checked if wanted else function


def check_shapes(package):
    """Wrap the package's functions and methods, under every name that they have."""
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    for module in [importlib.import_module(own.name) for own in found]:
        classes = [own for own in vars(module).values() if inspect.isclass(own)]
        for home in [module, *(own for own in classes if own.__module__ == module.__name__)]:
            for name, member in list(vars(home).items()):
                ours = inspect.isfunction(member) and member.__module__.startswith(package.__name__)
                if ours and name != "__init__":  # JAX builds pytrees out of placeholders too
                    setattr(home, name, _checked(member))
