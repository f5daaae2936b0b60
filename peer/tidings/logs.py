"""How a process that is nothing but a peer writes its log.

Only `tidings serve` calls this. An embedded peer logs through structlog as its host has set it up.
"""

import logging
import sys

import structlog
from structlog.typing import Processor


def configure_logging(level: str = "info", log_format: str = "auto") -> None:
    """Log to stderr, one event a line. `auto` is text on a terminal, and JSON elsewhere."""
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
