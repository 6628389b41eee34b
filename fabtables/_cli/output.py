"""The destination of a command's output table."""

from typing import TYPE_CHECKING

from .._options.resolved_options import ResolvedOptions

if TYPE_CHECKING:
    from .._io.writer import Destination


def create_destination(options: ResolvedOptions, *inputs: object) -> Destination:
    from .._io.writer import Destination

    destination = Destination(options.output, options.format, inputs)
    if destination.is_typed:
        options.reject_options(["keep_style"], f"on {destination.format}, which has no delimiter")
    return destination
