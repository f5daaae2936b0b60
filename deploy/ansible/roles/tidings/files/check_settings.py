"""Exit with the peer's own complaint if it would refuse the settings file that is named."""

import sys
from pathlib import Path

from tidings.errors import SettingsError
from tidings.settings import Settings
from tidings.sources import load

try:
    load(Settings, config=Path(sys.argv[1]))
except SettingsError as error:
    sys.exit(str(error))
