"""PEtab's formulas, once its own parser has read them, so that no text of the user's is run."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from sktorch._errors import import_extra

#: SymPy's functions by torch's names. Its own translation fails where an argument is a number.
_UNARY = {name: name.lower() for name in ("exp", "log", "Abs", "sin", "cos", "tan", "tanh", "sign")}
_FOLDED = {"Add": "add", "Mul": "mul", "Pow": "pow", "Max": "maximum", "Min": "minimum"}


@dataclass(frozen=True)
class Formula:
    expression: Any

    @cached_property
    def names(self) -> list[str]:
        return sorted(map(str, self.expression.free_symbols))

    def compiled(self) -> Any:
        """A function of arrays, one for each of ``names``."""
        symbols = sorted(self.expression.free_symbols, key=str)
        sympy = import_extra("sympy", "petab")
        return sympy.lambdify(symbols, self.expression, "numpy", dummify=True)

    @property
    def suits_torch(self) -> bool:
        return _suits_torch(self.expression)

    def in_torch(self, tensors: Mapping[str, Any]) -> Any:
        return _in_torch(self.expression, tensors)


def _suits_torch(node: Any) -> bool:
    known = type(node).__name__ in _UNARY | _FOLDED and all(map(_suits_torch, node.args))
    return bool(node.is_number or node.is_Symbol or known)


def _in_torch(node: Any, tensors: Mapping[str, Any]) -> Any:
    import torch

    if node.is_number or node.is_Symbol:
        return torch.as_tensor(float(node) if node.is_number else tensors[str(node)])
    kind, arguments = type(node).__name__, [_in_torch(part, tensors) for part in node.args]
    if kind in _FOLDED:
        return reduce(getattr(torch, _FOLDED[kind]), arguments)
    return getattr(torch, _UNARY[kind])(*arguments)
