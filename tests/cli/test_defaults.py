"""A command and its Python function have the same defaults."""

import inspect

import pytest

import parfourier
from parfourier.cli.main import COMMANDS, parse_arguments

# The arguments that each command cannot go without, where that is not just an input.
REQUIRED = {
    "barycentre": ["input", "-o", "output"],
    "fft": ["input", "-o", "output"],
    "simulate": ["-o", "output"],
    "info": [],
}
# The command line has no use for a search that writes nothing, so the default of `output` may differ.
NOT_COMPARED = {"output", "run", "quiet", "json", "plot", "inputs", "list", "part", "dry_run", "slurm_functions"}


def parameters_of(name):
    """Those of a command's function. One that takes `**options` has those of `search` as well."""
    parameters = dict(inspect.signature(getattr(parfourier, name)).parameters)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return dict(inspect.signature(parfourier.search).parameters) | parameters
    return parameters


@pytest.mark.parametrize("name", COMMANDS)
def test_parsed_defaults_are_those_of_the_function(name):
    parsed = vars(parse_arguments([name, *REQUIRED.get(name, ["input"])]))
    parameters = parameters_of(name)
    found = {}
    expected = {}
    for keyword in parsed.keys() - NOT_COMPARED:
        default = parameters[keyword].default
        if default is inspect.Parameter.empty:
            continue
        # A flag that may be repeated needs a list to append to.
        value = tuple(parsed[keyword]) if isinstance(parsed[keyword], list) else parsed[keyword]
        # The types count too, since 2 and 2.0 can give different fingerprints.
        found[keyword] = repr(value)
        expected[keyword] = repr(default)
    assert found and found == expected
