"""What every public function does first when it is given a communicator."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from parfourier.parallel.agreement import check_same_installation, check_same_values
from parfourier.parallel.ranks import own_ranks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# The functions compare their data once they have opened them. Of the budgets the least counts, and of the scratch
# folders rank 0's.
_NOT_COMPARED = ("comm", "source", "results", "memory", "scratch")


def collective(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function on a duplicate of its `comm`, once the ranks are known to have made the same call."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with own_ranks(keywords.get("comm")) as ranks:
            if ranks.size > 1:
                check_same_installation(ranks)
                check_same_values(ranks, {"the function": function.__name__})
                call = signature.bind(*args, **keywords)
                call.apply_defaults()
                given = dict(zip(signature.parameters, call.args, strict=False)) | call.kwargs
                check_same_values(ranks, {f"`{name}`": given[name] for name in given.keys() - _NOT_COMPARED})
            if keywords.get("scratch") != (scratch := ranks.broadcast(keywords.get("scratch"))):
                keywords["scratch"] = scratch
            keywords["comm"] = ranks.comm
            return function(*args, **keywords)

    return checked
