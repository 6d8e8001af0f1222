"""The user's own commands, sorted by the object that they define.

Survivors are written with these commands, in their order. The engine's own export loses or garbles properties.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from ....errors import InputError
from .circuit import MOVABLE
from .engine import defaults, vocabulary
from .options import SELECTING
from .script import spelled_out, verb_of
from .syntax import Parameter, parameters, quoted, words

_HEAD = re.compile(r"""(\S+)\s*(?:\w+\s*=\s*)?("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,!]*)""")
_LIBRARY = re.compile(
    r"(linecode|\w*shape|xycurve|tcc_curve|spectrum|wiredata|cndata|tsdata|linespacing|linegeometry|xfmrcode|dynamicexp)\."
)
# The properties whose value may be a name although it looks like a number.
_MAY_NAME_AN_OBJECT = re.compile(
    "^$|^@|^l$|^li|code|^ge|^sp|^wi|cable|^cn|^ts|^t?y|^t?d[au]|^gr|curve|fast|delayed|signal|default|dynamic|^xf|^bp|^fi"
)
_NUMBERS = re.compile(r"[-+.,|\d\s]*(?:(?<=[\d.])e[-+.,|\d\s]+)*")
_SETS_OPTIONS = ("set", "solve")
_LIKE = re.compile(r"\blike\s*=", re.IGNORECASE)
_NOT_INHERITED = ("bus", "bus1", "bus2", "buses", "enabled", "element", "monitoredobj", "switchedobj")


@dataclass(frozen=True)
class _Statement:
    text: str
    target: str | None  # class.name in lower case, or None for what holds for the whole circuit
    settings: str  # the part after the object's name
    creates: bool = False


class Definitions:
    """The commands of a script that define objects or set options."""

    def __init__(self, commands: Sequence[str]) -> None:
        self._statements: list[_Statement] = []
        self._history: dict[str, list[int]] = {}
        self._target = ""
        for command in commands:
            if head := _HEAD.match(command):
                self._add(command, head)

    def _add(self, text: str, head: re.Match[str]) -> None:
        verb = spelled_out(head[1], vocabulary()[0])
        if verb in ("new", "edit", "select", "batchedit"):
            name = head[2][1:-1] if head[2][:1] in "\"'([{" else head[2]
            name = name if "." in name else f"{self._target.partition('.')[0]}.{name}"
            if verb == "batchedit":
                self._record(_Statement(text, None, text[head.end() :]), self._matching(name))
                return
            self._target = "vsource.source" if name.lower().startswith("circuit.") else name.lower()
            if verb != "select":
                self._record(_Statement(text, self._target, text[head.end() :], verb == "new"), [self._target])
        elif verb in ("~", "m", "more"):
            self._record(_Statement(text, self._target, text[head.end(1) :]), [self._target])
        elif verb in ("clear", "clearall"):
            self._statements = [kept for kept in self._statements if re.match(r"(?i)set.*\bdefaultb", kept.text)]
            self._history.clear()
        elif verb in ("makeposseq", "obfuscate"):
            fault = f"The script rebuilds every element with {head[1]}, which a reduced script cannot repeat"
            raise InputError(f"{fault}. Save the circuit in OpenDSS, and read that file.")
        elif verb == "var":
            self._record(_Statement(text, None, text[head.end(1) :]), [])
        elif verb in _SETS_OPTIONS and (options := _lasting_options(text)):
            self._record(_Statement(f"Set {options}", None, options), [])

    def _matching(self, pattern: str) -> list[str]:
        kind, _, expression = pattern.partition(".")
        try:
            matches = re.compile(expression, re.IGNORECASE).search
        except re.error:
            return []
        prefix = f"{kind.lower()}."
        return [name for name in self._history if name.startswith(prefix) and matches(name[len(prefix) :])]

    def _record(self, statement: _Statement, targets: Iterable[str]) -> None:
        for target in targets:
            self._history.setdefault(target, []).append(len(self._statements))
        self._statements.append(statement)

    def _template(self, target: str, like: Parameter) -> str:
        return f"{target.partition('.')[0]}.{like.value.lower()}"

    def _settings(self, target: str, before: int) -> list[str]:
        """What was set on an object before a statement, command by command, with ``like=`` spelled out."""
        commands: list[str] = []
        while True:  # A loop, as each element of a long feeder may be like the one before it.
            own: list[str] = []
            template = None
            for place in self._history.get(target, ()):
                if place >= before:
                    break
                parts: list[str] = []
                for parameter, text in _named(target, self._statements[place].settings):
                    if parameter.name == "like":
                        own, parts, template = [], [], (self._template(target, parameter), place)
                    elif parameter.name not in _NOT_INHERITED:
                        parts.append(text)
                own += [" ".join(parts)] if parts else []
            commands = own + commands
            if template is None:
                return commands
            target, before = template

    def last_of(self, element: str, names: Collection[str]) -> Parameter | None:
        """The one of these properties that the script set last."""
        given = (found for text in self._settings(element.lower(), len(self._statements)) for found in parameters(text))
        return next((parameter for parameter in reversed(list(given)) if parameter.name in names), None)

    def script(self, elements: Collection[str], further: Iterable[str]) -> list[str]:
        """The commands for these elements, and for the codes, shapes and curves that they or ``further`` name."""
        # What the engine made itself has no definition to which later edits could apply.
        wanted = {name for name in map(str.lower, elements) if name == "vsource.source" or self.defines(name)}
        library: dict[str, list[str]] = {}
        for name, places in self._history.items():
            if _LIBRARY.match(name):
                library.setdefault(name.partition(".")[2], []).append(name)
                if name.partition(".")[2].startswith("default") or not self._statements[places[0]].creates:
                    wanted.add(name)  # one of the engine's own objects, edited

        texts = {place: self._text(place, wanted) for place in self._places(wanted)}
        unread = [*further, *(text for lines in texts.values() for text in lines)]
        while unread:
            named = {name for word in _names_in(unread) for name in library.get(word, ())}
            added = self._places(named - wanted) - texts.keys()
            wanted |= named
            texts.update({place: [self._statements[place].text] for place in added})
            unread = [self._statements[place].text for place in added]

        script, active = [], None
        for place in sorted(texts):
            statement = self._statements[place]
            if statement.target not in (None, active) and _continues(texts[place][0]):
                script.append(f"Edit {quoted(str(statement.target))}")
            script += texts[place]
            active = statement.target
        return script

    def defines(self, element: str) -> bool:
        return any(self._statements[place].creates for place in self._history.get(element.lower(), ()))

    def _places(self, targets: Collection[str]) -> set[int]:
        own = {place for target in targets for place in self._history.get(target, ())}
        return own | {place for place, statement in enumerate(self._statements) if statement.target is None}

    def _text(self, place: int, wanted: Collection[str]) -> list[str]:
        """The statement, with the settings of a removed template in the place of its ``like=``."""
        text, target = self._statements[place].text, self._statements[place].target
        if target is None or _LIBRARY.match(target) or not _LIKE.search(text):
            return [text]
        for parameter in parameters(text):
            if parameter.name == "like" and (template := self._template(target, parameter)) not in wanted:
                if target.partition(".")[0] in MOVABLE:
                    return self._with_stand_in(place, parameter, template)
                inherited = [*self._settings(template, place), text[parameter.end :].strip()]
                return [text[: parameter.start].strip(), *(f"~ {settings}" for settings in inherited if settings)]
        return [text]

    def _with_stand_in(self, place: int, like: Parameter, template: str) -> list[str]:
        """A disabled copy of the template, as ``like=`` passes on only some of what was set on a device."""
        statement, name = self._statements[place], f"{template}_template_{place}"
        text = f"{statement.text[: like.start]}like={quoted(name.partition('.')[2])}{statement.text[like.end :]}"
        resume = [f"Edit {quoted(str(statement.target))}"] if _continues(text) else []
        settings = (f"~ {settings}" for settings in self._settings(template, place))
        return [f"New {quoted(name)}", *settings, "~ enabled=no", *resume, text]


def _continues(command: str) -> bool:
    return command.split()[0].lower() in ("~", "m", "more")


def _named(target: str, settings: str) -> Iterator[tuple[Parameter, str]]:
    """Each parameter with its whole name, also if it is given by position, and its text in that form."""
    names, at = tuple(defaults(target.partition(".")[0])), -1
    for parameter in parameters(settings):
        name = spelled_out(parameter.name, names) or names[min(at + 1, len(names) - 1)]
        at = names.index(name) if name in names else at
        text = settings[parameter.start : parameter.end]
        yield parameter._replace(name=name), f"{name}={text.partition('=')[2].strip() if parameter.name else text}"


def _options(command: str) -> Iterator[tuple[str, str]]:
    """The whole name and the text of each option of a Set or Solve command."""
    for option in parameters(command)[1:]:
        if option.name:
            yield spelled_out(option.name, vocabulary()[1]), command[option.start : option.end]


def options_set(commands: Iterable[str]) -> set[str]:
    setting = (command for command in commands if verb_of(command) in _SETS_OPTIONS)
    return {name for command in setting for name, _ in _options(command)}


def _lasting_options(command: str) -> str:
    """The mode is set last, as a device that is defined in a time mode may go on following its shape."""
    return " ".join(text for name, text in _options(command) if name not in ("mode", *SELECTING.split()))


def _names_in(commands: Iterable[str]) -> set[str]:
    """Every word that may be the name of a code, shape or curve. One too many does no harm."""
    given = {(found.name, found.value.lower()) for command in set(commands) for found in parameters(command)[1:]}
    values = {
        value
        for name, value in given
        if _MAY_NAME_AN_OBJECT.search(name) or not (name.startswith("bus") or _NUMBERS.fullmatch(value))
    }
    return values.union(*map(words, values))
