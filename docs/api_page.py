"""Make docs/api.md from the docstrings: python docs/api_page.py > docs/api.md"""

import inspect
import textwrap

import parfourier
from parfourier import fourier
from parfourier.api.inspect import Inspection
from parfourier.api.limit import Limit
from parfourier.candidates.sifting import Hit, Signal
from parfourier.events.bending import SubVectors
from parfourier.observation import Observation
from parfourier.reporting import plots
from parfourier.results import Stage

INTRODUCTION = """# API reference

What is listed here is public, and keeps working from release to release. `docs/api_page.py` makes this page from the
docstrings. [python.md](python.md) has worked examples.
"""


def entry(item) -> str:
    signature = ""
    if not (inspect.isclass(item) and item is not parfourier.Pulsar):
        plain = [part.replace(annotation=part.empty) for part in inspect.signature(item).parameters.values()]
        signature = f"{item.__name__}{inspect.Signature(plain)}"
    elif fields := getattr(item, "__dataclass_fields__", None):
        signature = f"fields: {', '.join(fields)}"
    summary, _, rest = inspect.getdoc(item).partition("\n\n")
    block = "\n\n".join(filter(None, [textwrap.fill(signature, 110, subsequent_indent="    "), rest]))
    return f"### {item.__name__}\n\n{summary}\n\n" + f"```text\n{block}\n```\n" * bool(block)


def page() -> str:
    sections = {
        "parfourier": dict.fromkeys(getattr(parfourier, name) for name in parfourier.__all__),
        "What the functions return": [Observation, Stage, Inspection, Limit, Signal, Hit, SubVectors, SubVectors.plane],
        "parfourier.fourier": [getattr(fourier, name) for name in fourier.__all__],
        "parfourier.reporting.plots": [item for name, item in vars(plots).items() if name.startswith("plot_")],
    }
    return "\n".join(
        [INTRODUCTION, *(f"## {title}\n\n" + "\n".join(map(entry, items)) for title, items in sections.items())]
    )


if __name__ == "__main__":
    print(page(), end="")
