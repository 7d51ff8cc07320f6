"""A plain message for an argument of the wrong kind, such as a Study where a Cohort is needed."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, get_args

from analysis_lib.arrays import Arguments, Result
from analysis_lib.errors import InputError

HOW_TO_GET = {
    "Cohort": "A study has one as `study.cohort`, and `al.Cohort.from_frame` makes one of a table.",
    "Study": "`al.load_study` opens a study file.",
    "DataFrame": "A metric, such as `al.smr(cohort)`, gives its table.",
}


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function to check the type of each Cohort, Study or DataFrame argument."""
    parameters = signature(function).parameters
    wanted = {}
    for name, parameter in parameters.items():
        # An argument is checked if it has one of those types alone, or that type or None.
        kinds = get_args(parameter.annotation) or (parameter.annotation,)
        if getattr(kinds[0], "__name__", "") in HOW_TO_GET and kinds[1:] in ((), (type(None),)):
            wanted[name] = kinds

    @wraps(function)
    def call(*args: Any, **settings: Any) -> Result:
        given = settings | dict(zip(parameters, args, strict=False))
        for name, kinds in wanted.items():
            if name in given and not isinstance(given[name], kinds):
                kind = kinds[0].__name__
                raise InputError(
                    f"`{function.__name__}` needs a {kind} as `{name}`, and was given a "
                    f"{type(given[name]).__name__}. {HOW_TO_GET[kind]}"
                )
        return function(*args, **settings)

    return call
