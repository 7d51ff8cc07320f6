"""Reading a study file's YAML as plain data, and pointing errors at its keys."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from analysis_lib.app.resources import PRESETS
from analysis_lib.documents import decode
from analysis_lib.errors import InputError, suggestion

# These three limits are far above any real study file's needs. They stop a data file given by
# mistake, or YAML whose aliases or nesting would exhaust memory.
MAX_BYTES = 256_000
MAX_VALUES = 50_000  # with every alias written out
MAX_DEPTH = 20
_BASES = Path(__file__).parent / "presets/bases"
OPEN = "???"  # what a draft leaves for the user to decide
# What a value should be, by the start of the validator's name for its error.
EXPECTED = {
    "string": "one name or one piece of text",
    "list": "a list, as in `[a, b]`",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "bool": "true or false",
    "date": "a date written as 2020-12-31",
    "literal": "one of {expected}",
    "greater_than_equal": "at least {ge:g}",
    "greater_than": "above {gt:g}",
    "less_than_equal": "at most {le:g}",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
}
_NO_TEXT = {dict: "a block", list: "this list", NoneType: "empty"}
YAML_ADVICE = {
    "'\\t'": "indent with spaces, not tabs",
    "'`'": "remove the lines of ``` around a pasted block, or quote a value that starts with `",
    "',' or ']'": "a `[` is not closed, or a name inside it needs quotation marks",
    "',' or '}'": "a `{` is not closed, or a name inside it needs quotation marks",
    "mapping values": "the line is indented too far, or a value with `: ` needs quotation marks",
    "expected ':'": "a line lacks its `: `",
    "escape": "a backslash cannot stand in double quotes. Write a path with `/`",
    "end of stream": "a quotation mark is not closed",
    "alias": "a value that starts with `*` needs quotation marks",
    "another document": "a study file is one document, with no `---` inside",
    "block": "the lines of a block must be indented alike, and a quoted value must end its line",
}
Content = dict[str, Any]  # the keys of a study file or of one of its blocks, as plain data
Key = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class Document:
    """A study file's content, and the line of each key."""

    name: str
    content: Content
    lines: dict[Key, int]

    def validate(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.content)
        except ValidationError as error:
            messages = dict.fromkeys(self._explain(model, e) for e in error.errors()[:30])
            raise InputError("\n".join(messages)) from None

    def _explain(self, model: type[BaseModel], error: Any) -> str:
        key = error["loc"]
        context = error.get("ctx", {})
        match error["type"]:
            case "extra_forbidden":
                cause = f"unknown key. {suggestion(key[-1], _keys_at(model, key[:-1]))}"
            case "missing":
                cause = "this key is required."
            case "value_error":
                cause = f"{context['error']}."
            case "model_type" | "dict_type":
                cause = "this should be a block of `key: value` lines."
            case kind:
                fitting = (words for start, words in EXPECTED.items() if kind.startswith(start))
                wanted = next(fitting, "something else").format(**context)
                value = error["input"]
                given = _NO_TEXT.get(type(value), repr(str(value)[:60]))
                cause = f"this should be {wanted}, not {given}."
        line = f", line {self.lines[key]}" if key in self.lines else ""
        where = f", key `{'.'.join(str(part)[:60] for part in key)}`" if key else ""
        return f"{self.name}{line}{where}: {cause}"


def _keys_at(model: type[BaseModel], key: Sequence[str]) -> list[str]:
    """The keys allowed in the block at `key`."""
    for part in key:
        if part in model.model_fields:
            # A block's type may be wrapped, as in `Join | None` or `dict[str, Rule]`.
            declared: Any = model.model_fields[part].annotation
            for inner in [declared, *get_args(declared)]:
                if hasattr(inner, "model_fields"):
                    model = inner
    return [field.alias or name for name, field in model.model_fields.items()]


def read_document(path: Path) -> Document:
    """Parse a study file. Every scalar stays text, so YAML does not convert `no`, `NA` or `010`."""
    if not path.is_file():
        raise InputError(f"The study file {str(path)!r} does not exist.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path.name} is too large for a study file: the limit is {MAX_BYTES:,} bytes. "
            "Is it the data file?"
        )
    builder = _Builder(path.name)
    try:
        content = builder.build(_with_plain_spaces(decode(path.read_bytes())))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", "")
        if "," in problem or "end of stream" in problem:
            mark = getattr(error, "context_mark", None) or mark  # where it was opened
        where = f", line {mark.line + 1}" if mark else ""
        cause = next(
            (advice for sign, advice in YAML_ADVICE.items() if sign in problem),
            "a value with special characters needs quotation marks" if mark else "it is not text",
        )
        raise InputError(f"{path.name}{where}: not valid YAML: {cause}.") from None
    if builder.open:
        raise InputError("\n".join(builder.open))
    if not isinstance(content, dict):
        raise InputError(
            f"{path.name} is empty or is not a study file, which has lines such as `center: inst`. "
            "`centerprofile init DATA` drafts one."
        )
    return Document(path.name, content, builder.lines)


def _with_plain_spaces(text: str) -> str:
    """Replace no-break spaces in the layout, which come with text pasted from a web page."""
    layout = r"(?m)^[- \xa0]+(?:\w+:[ \xa0]+)?|^\w+:[ \xa0]+"
    return re.sub(layout, lambda found: found[0].replace("\xa0", " "), text)


@cache
def read_preset(name: str) -> Document:
    """A preset laid over its `bases`, or a base. Callers share it, and must not change it."""
    own = read_document(PRESETS.get(name) or _BASES / f"{name}.yml")
    layers = [read_preset(base).content for base in own.content.pop("bases", [])]
    return replace(own, content=reduce(overlay, [*layers, own.content]))


def preset_text(name: str) -> str:
    """A preset as one study file. If it has bases, that is its opening comment and every key."""
    text = PRESETS[name].read_text(encoding="utf-8")
    comment, has_bases, _ = text.partition("\nbases:")
    if not has_bases:
        return text
    content = dict(read_preset(name).content)
    content["variables"] = content.pop("variables")  # the long block goes last
    keys = yaml.dump(
        content, Dumper=_Plain, default_flow_style=None, allow_unicode=True, sort_keys=False
    )
    return f"{comment}\n{keys}"


class _Plain(yaml.SafeDumper):
    """Writes `No` and `18` without quotation marks, since a study file reads them as text."""

    yaml_implicit_resolvers: dict = {}  # noqa: RUF012


class _Builder:
    """Makes plain data of YAML, within the limits. It notes each key's line, and what is `open`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[Key, int] = {}
        self.values = 0
        self.open: list[str] = []

    def refuse(self, at: Any, cause: str) -> InputError:
        return InputError(f"{self.name}, line {at.start_mark.line + 1}: {cause}.")

    def build(self, text: str) -> Any:
        # The depth is checked first, since composing the nodes is recursive.
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_DEPTH:
                raise self.refuse(event, f"nested deeper than the limit of {MAX_DEPTH}")
            if getattr(event, "tag", None):
                raise self.refuse(event, "YAML tags are not allowed: a study file is plain data")
        root = yaml.compose(text, yaml.BaseLoader)
        return root and self.value(root, ())

    def value(self, node: yaml.Node, key: Key) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or len(key) > MAX_DEPTH:
            raise self.refuse(node, f"its aliases expand past the limit of {MAX_VALUES:,} values")
        if isinstance(node, yaml.ScalarNode):
            if node.style:  # it is quoted
                return node.value
            if node.value == OPEN:
                names = ".".join(part for part in key if isinstance(part, str))
                cause = (
                    f"the draft could not decide `{names}`. Replace {OPEN}: see the comment there"
                )
                self.open.append(str(self.refuse(node, cause)))
            return None if node.value in ("", "~", "null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*key, k)) for k, item in enumerate(node.value)]
        mapping: Content = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.refuse(name, "a key must be a single name")
            word = name.value
            if word in mapping:
                raise self.refuse(name, f"the key `{word}` is given twice")
            self.lines[*key, word] = name.start_mark.line + 1
            mapping[word] = self.value(item, (*key, word))
        if isinstance(mapping.get("<<"), dict):  # YAML's way to inherit another block's keys
            return mapping.pop("<<") | mapping
        return mapping


def overlay(base: Content, changes: Content) -> Content:
    """Merge `changes` into `base`. Blocks merge key by key, and an empty value removes its key.

    A `recode` or a `derive` is replaced whole, since half of each would mean neither.
    """
    merged = dict(base)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict) and key not in ("recode", "derive"):
            block = merged.get(key)
            merged[key] = overlay(block if isinstance(block, dict) else {}, value)
        else:
            merged[key] = value
    return merged
