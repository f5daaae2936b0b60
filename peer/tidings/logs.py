"""Where a peer's log goes.

An embedded peer changes nothing in its host's logging. It writes through structlog if the host has
set that up, and else to the standard logger `tidings`: structlog's own default would print every
event to the host's standard output.
"""

import logging
import sys
from typing import cast

import structlog
from structlog.typing import FilteringBoundLogger, Processor

_STANDARD = structlog.wrap_logger(
    logging.getLogger("tidings"),
    processors=[
        structlog.stdlib.filter_by_level,
        structlog.processors.format_exc_info,
        structlog.processors.KeyValueRenderer(key_order=["event"]),
    ],
    wrapper_class=structlog.stdlib.BoundLogger,
)


def get_logger(**context: object) -> FilteringBoundLogger:
    """The log as it is set up now. So ask for it when a peer starts, not at import."""
    logger = structlog.get_logger("tidings") if structlog.is_configured() else _STANDARD
    return cast(FilteringBoundLogger, logger.bind(**context))


def configure_logging(level: str = "info", log_format: str = "auto") -> None:
    """For a process that is nothing but a peer: log to stderr, one event a line.

    `auto` is text on a terminal, and JSON elsewhere.
    """
    terminal = sys.stderr.isatty()
    least = logging.getLevelNamesMapping()[level.upper()]
    render: list[Processor]
    if log_format == "json" or (log_format == "auto" and not terminal):
        render = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    else:
        plain = structlog.dev.plain_traceback
        render = [structlog.dev.ConsoleRenderer(colors=terminal, exception_formatter=plain)]
    stamp: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    structlog.configure(
        processors=[*stamp, *render],
        wrapper_class=structlog.make_filtering_bound_logger(least),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    # What asyncio, aiohttp and `warnings` have to say comes out in the same form.
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *stamp],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *render],
        )
    )
    logging.basicConfig(handlers=[handler], level=max(least, logging.WARNING), force=True)
    logging.captureWarnings(True)
