"""What every public function does first when it is given a communicator."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from parfourier.parallel.agreement import check_same_installation, check_same_values
from parfourier.parallel.ranks import Ranks, private_ranks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Arguments that may differ between ranks. The functions compare their data once they have opened them, the smallest
# memory budget counts, and rank 0's scratch folder is used.
_NOT_COMPARED = ("comm", "source", "results", "memory", "scratch")


def _check_same_call(ranks: Ranks, function: Callable[..., Any], args: tuple, keywords: dict[str, Any]) -> None:
    """Raise an error unless all ranks call the same function, installed alike, with the same options. Collective."""
    check_same_installation(ranks)
    check_same_values(ranks, {"the function": function.__name__})
    signature = inspect.signature(function)
    call = signature.bind(*args, **keywords)
    call.apply_defaults()
    arguments = dict(zip(signature.parameters, call.args, strict=False)) | call.kwargs
    check_same_values(ranks, {f"`{name}`": arguments[name] for name in arguments.keys() - _NOT_COMPARED})


def collective(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function on a duplicate of its `comm`, once the ranks are known to have made the same call."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with private_ranks(keywords.get("comm")) as ranks:
            if ranks.size > 1:
                _check_same_call(ranks, function, args, keywords)
            root_scratch = ranks.broadcast(keywords.get("scratch"))
            # A function that has no `scratch` must not be given one.
            if keywords.get("scratch") != root_scratch:
                keywords["scratch"] = root_scratch
            keywords["comm"] = ranks.comm
            return function(*args, **keywords)

    return checked
