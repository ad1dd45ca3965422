"""Answers a call of an operator that Python would refuse, such as `E[Y]` or `E(Y, A=1)`, with how it is written."""

from collections.abc import Callable
from functools import update_wrapper
from inspect import signature
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar

import sympy as sp

from ..budget import deep_stack
from ..errors import Misspelt

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Guided(Generic[_P, _R]):
    """A function with an example of its use."""

    __name__: str

    def __init__(self, function: Callable[_P, _R], example: str) -> None:
        self._function, self._example = function, example
        update_wrapper(self, function)

    def __call__(self, *arguments: _P.args, **options: _P.kwargs) -> _R:
        try:
            with deep_stack():
                return self._function(*arguments, **options)
        except TypeError:
            try:
                signature(self._function).bind(*arguments, **options)
            except TypeError as error:
                raise Misspelt(f"{self.__name__} cannot take this call: {error}. Write {self._example}.") from None
            raise

    def __getitem__(self, item: sp.Basic) -> NoReturn:
        raise Misspelt(f"{self.__name__} takes round brackets. Write {self._example}.")

    def __get__(self, instance: Any, owner: Any = None) -> "Guided[_P, _R]":
        return self  # which makes help() and documentation tools take it for a function

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return f"<function {self.__name__}>"


def written_as(example: str) -> Callable[[Callable[_P, _R]], Guided[_P, _R]]:
    return lambda function: Guided(function, example)
