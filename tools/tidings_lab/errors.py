"""The lab's errors, split by whose fault they are.

Library code raises these, and the command line alone turns them into one line and an exit status.
A message names the cause and then the remedy.
"""


class LabError(Exception):
    """The job was well put, and failed."""

    exit_status = 1


class SettingsError(LabError):
    """The job was wrongly put: options that contradict each other, or a value out of range."""

    exit_status = 2
