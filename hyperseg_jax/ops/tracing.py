"""Records the operations of a folded model as a list, from which the exports are written.

The model is applied to a `Value` in place of an image. A function marked with `operation` that is
given one does not compute: it adds a step to the list, and returns another `Value`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from hyperseg_jax.ops.dispatch import only_for

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One operation. In a list of them, value 0 is the input and value i + 1 the result of step i.

    Attributes:
        op: The operation's name.
        inputs: The values that it reads, in the order of its arguments.
        options: Its arguments that are not arrays.
        weights: Those that are. One out of a mapping is named "ARGUMENT.KEY".
        shape: The height, width and channels of its result, at the size that was traced.
        apply: Computes the result from the inputs, at any size. Only a traced step has it.
    """

    op: str
    inputs: tuple[int, ...]
    options: Mapping[str, Any]
    weights: Mapping[str, np.ndarray]
    shape: tuple[int, ...]
    apply: Any = None


@dataclasses.dataclass(frozen=True)
class Value:
    """Stands for a batch of one float32 NHWC tensor."""

    steps: list[Step]
    number: int
    shape: tuple[int, ...]
    ndim = 4


def operation(name: str) -> Callable[[Function], Function]:
    """Marks a function that the exports know as `name`."""

    def mark(function: Function) -> Function:
        @functools.wraps(function)
        def traceable(*args: Any, **kwargs: Any) -> Any:
            if any(isinstance(arg, Value) for arg in args):
                return _record(name, function, args, kwargs)
            return function(*args, **kwargs)

        return cast(Function, traceable)

    return mark


def _record(name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Value:
    values = [arg for arg in args if isinstance(arg, Value)]

    def apply(*inputs: Any) -> Any:
        given = iter(inputs)
        return function(*(next(given) if isinstance(a, Value) else a for a in args), **kwargs)

    options: dict[str, Any] = {}
    weights: dict[str, np.ndarray] = {}
    for key, arg in inspect.signature(function).bind(*args, **kwargs).arguments.items():
        if isinstance(arg, Mapping):
            weights |= {f"{key}.{part}": np.asarray(array) for part, array in arg.items()}
        elif isinstance(arg, np.ndarray | jax.Array):
            weights[key] = np.asarray(arg)
        elif not any(isinstance(leaf, Value) for leaf in jax.tree.leaves(arg)):
            options[key] = arg
    with only_for("any"):
        out = jax.eval_shape(apply, *(jax.ShapeDtypeStruct(v.shape, np.float32) for v in values))
    steps = values[0].steps
    steps.append(
        Step(name, tuple(v.number for v in values), options, weights, out.shape[1:], apply)
    )
    return Value(steps, len(steps), out.shape)
