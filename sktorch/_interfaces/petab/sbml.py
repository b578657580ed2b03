"""Rewriting an SBML model, so that one compiled copy serves every condition.

libroadrunner recompiles a model to change its initial values. So each initial assignment becomes a
rule for a new parameter, which can be read and copied, and events wait until all values are set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from sktorch._errors import import_extra

INITIAL, ARMED = "sktorch_initial_", "sktorch_armed"


@dataclass(frozen=True)
class Prepared:
    text: str
    assigned: list[str]  #: by an initial assignment
    states: list[str]  #: all that a simulation changes, and the next one inherits
    compartments: dict[str, str]  #: of each species
    selectors: dict[str, str]  #: of the species that stand for their concentration
    concentrations: dict[str, float]  #: those given as such, which survive a change of volume
    driven: bool  #: whether time enters other than by switches, so that a step may pass an input


def prepared(document: Any, outputs: Sequence[str]) -> Prepared:
    document = document.clone()
    model = document.getModel()
    ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
    species = list(model.getListOfSpecies())
    free, states = [s for s in species if s.getId() not in ruled], sorted(changing(model) - ruled)
    driven = _latch_switches(model, outputs)
    assigned = [assignment.getSymbol() for assignment in model.getListOfInitialAssignments()]
    for name in assigned:
        _to_rule(model, name)
    _hold_events(model)
    return Prepared(
        _libsbml().writeSBMLToString(document),
        assigned,
        states,
        {s.getId(): s.getCompartment() for s in species},
        {s.getId(): f"[{s.getId()}]" for s in species if not s.getHasOnlySubstanceUnits()},
        {s.getId(): s.getInitialConcentration() for s in free if s.isSetInitialConcentration()},
        driven,
    )


def changing(model: Any) -> set[str]:
    """The species, and whatever a rule or an event sets."""
    changes = [a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()]
    names = {change.getVariable() for change in (*changes, *model.getListOfRules())} - {""}
    return names | {species.getId() for species in model.getListOfSpecies()}


def _libsbml() -> Any:
    return import_extra("libsbml", "petab")


def _children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


def _walk(node: Any) -> Iterator[Any]:
    yield node
    for child in _children(node):
        yield from _walk(child)


def _uses_of_time(node: Any) -> int:
    return sum(part.getType() == _libsbml().AST_NAME_TIME for part in _walk(node))


def _is_switch(node: Any) -> bool:
    """A plain comparison of time, such as ``time - delay > 0``."""
    libsbml = _libsbml()
    ordering = node.getType() not in (libsbml.AST_RELATIONAL_EQ, libsbml.AST_RELATIONAL_NEQ)
    plain = node.isRelational() and ordering and all(map(_is_arithmetic, _children(node)))
    return plain and _uses_of_time(node) == 1


def _is_arithmetic(node: Any) -> bool:
    simple = node.isOperator() or not node.getNumChildren()
    return simple and all(map(_is_arithmetic, _children(node)))


def _node(kind: int, *children: Any) -> Any:
    node = _libsbml().ASTNode(kind)
    for child in children:
        node.addChild(child.deepCopy())
    return node


def _add_parameter(model: Any, name: str) -> Any:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setConstant(False)
    return parameter


def _to_rule(model: Any, name: str) -> None:
    rule = model.createAssignmentRule()
    rule.setVariable(_add_parameter(model, INITIAL + name).getId())
    rule.setMath(model.getInitialAssignment(name).getMath())
    model.removeInitialAssignment(name)
    # It still needs some value for the model to compile.
    if species := model.getSpecies(name):
        species.setInitialAmount(0.0)
    elif compartment := model.getCompartment(name):
        compartment.setSize(1.0)
    elif parameter := model.getParameter(name):
        parameter.setValue(1.0)


def _hold_events(model: Any) -> None:
    """Until the model is armed, each trigger keeps the value that it has before time 0."""
    libsbml = _libsbml()
    _add_parameter(model, ARMED).setValue(0.0)
    for trigger in (event.getTrigger() for event in model.getListOfEvents()):
        if trigger and trigger.isSetMath():
            held = trigger.getInitialValue()
            gate = libsbml.parseL3Formula(f"{ARMED} {'<' if held else '>'} 0.5")
            kind = libsbml.AST_LOGICAL_OR if held else libsbml.AST_LOGICAL_AND
            trigger.setMath(_node(kind, gate, trigger.getMath()))


def _latch_switches(model: Any, outputs: Sequence[str]) -> bool:
    """Turn each switch into a flag that events set. Returns whether time has any other use.

    The solver then stops there. Otherwise it may step over a short dose, or never get past a jump.
    What is measured keeps its own switches, which are right at the very moment too.
    """
    holders = {rule.getVariable(): rule for rule in model.getListOfRules() if rule.isAssignment()}
    holders |= {
        reaction.getId(): reaction.getKineticLaw() for reaction in model.getListOfReactions()
    }
    holders = {name: holder for name, holder in holders.items() if holder and holder.isSetMath()}
    measured = set(outputs)
    for _ in holders:
        trees = [holders[name].getMath() for name in measured & holders.keys()]
        if (used := {node.getName() for tree in trees for node in _walk(tree)}) <= measured:
            break
        measured |= used
    triggers = [event.getTrigger() for event in model.getListOfEvents()]
    kept = [*triggers, *(holders[name] for name in sorted(measured & holders.keys()))]
    free = [holder for name, holder in holders.items() if name not in measured]
    free += [rule for rule in model.getListOfRules() if rule.isRate()]
    driven = False
    for place, holder in enumerate([*free, *kept]):
        if holder and holder.isSetMath() and _uses_of_time(holder.getMath()):
            tree = _latched(model, holder.getMath(), holder)
            driven |= bool(_uses_of_time(tree))
            if place < len(free):
                holder.setMath(tree)
    return driven


def _latched(model: Any, node: Any, holder: Any) -> Any:
    local = holder.getListOfParameters() if holder.getElementName() == "kineticLaw" else ()
    # An event cannot see a reaction's own parameters.
    if _is_switch(node) and not {p.getId() for p in local} & {n.getName() for n in _walk(node)}:
        flags = [_flag(model, _node(node.getType(), *pair)) for pair in pairwise(_children(node))]
        return _libsbml().parseL3Formula(" && ".join(f"({flag} > 0.5)" for flag in flags))
    copy = node.deepCopy()
    for k, child in enumerate(_children(node)):
        copy.replaceChild(k, _latched(model, child, holder).deepCopy())
    return copy


def _flag(model: Any, condition: Any) -> str:
    libsbml = _libsbml()
    name = _add_parameter(model, f"sktorch_switch_{model.getNumEvents()}").getId()
    off, on = (libsbml.parseL3Formula(number) for number in "01")
    start = model.createInitialAssignment()
    start.setSymbol(name)
    start.setMath(_node(libsbml.AST_FUNCTION_PIECEWISE, on, condition, off))
    for when, value in (condition, on), (_node(libsbml.AST_LOGICAL_NOT, condition), off):
        event = model.createEvent()
        event.setId(f"sktorch_event_{model.getNumEvents()}")
        event.setUseValuesFromTriggerTime(True)
        trigger, change = event.createTrigger(), event.createEventAssignment()
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        trigger.setMath(when)
        change.setVariable(name)
        change.setMath(value)
    return name
