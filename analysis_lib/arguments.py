"""A plain message for an argument of the wrong kind, such as a Study where a Cohort is needed."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar, get_args

from analysis_lib.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
HOW_TO_GET = {
    "Cohort": "A study has one as `study.cohort`, and `al.Cohort.from_frame` makes one of a table.",
    "Study": "`al.load_study` opens a study file.",
    "DataFrame": "A metric, such as `al.smr(cohort)`, gives its table.",
}


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function to check the type of each Cohort, Study or DataFrame argument."""
    wanted = []
    for place, parameter in enumerate(signature(function).parameters.values()):
        kinds = get_args(parameter.annotation) or (parameter.annotation,)
        if getattr(kinds[0], "__name__", "") in HOW_TO_GET and kinds[1:] in ((), (type(None),)):
            wanted.append((place, parameter.name, kinds))

    @wraps(function)
    def call(*args: Any, **settings: Any) -> Result:
        for place, name, kinds in wanted:
            if place < len(args) or name in settings:
                value = args[place] if place < len(args) else settings[name]
                if not isinstance(value, kinds):
                    raise InputError(
                        f"`{function.__name__}` needs a {kinds[0].__name__} as `{name}`, and was "
                        f"given a {type(value).__name__}. {HOW_TO_GET[kinds[0].__name__]}"
                    )
        return function(*args, **settings)

    return call
