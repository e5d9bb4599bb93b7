"""The method of a tool that has a fast fit, but may find chains in its checkpoint."""

from .._data.decorator import Call
from .._data.study.guesses import Guesses, tell
from .._runtime.messages import info

_FORMAT_1 = (
    "The checkpoint holds chains of an earlier release, which go on with the model and the values "
    "that they began with. Name another `checkpoint` to use the present defaults."
)


def resumed_method(method: str | None, fast: str, call: Call) -> tuple[str, Guesses]:
    """Go on with stored chains, unless `fast` was asked for. The guess marks those of format 1."""
    if call.checkpoint and method != fast:
        if call.checkpoint.goes_on_with():  # format 1 names no method
            tell(guesses := {"checkpoint": _FORMAT_1})
            return "mcmc", guesses
        if call.checkpoint.goes_on_with("mcmc"):
            info("the checkpoint holds chains, so `method='mcmc'` goes on with them")
            method = "mcmc"
    call.depend_on(method or fast)
    return method or fast, {}
