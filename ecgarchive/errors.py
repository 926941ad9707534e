"""Every error that the package means to raise, each with the exit status of the command."""


class ArchiveError(Exception):
    """Base of all expected failures. The message names the cause and what to do."""

    exit_status = 2


class UsageError(ArchiveError, ValueError):
    """An argument or option is wrong."""


class SourceError(ArchiveError):
    """A file to ingest is missing, cut short, malformed, ambiguous or past a limit."""


class ExportError(ArchiveError):
    """The target format cannot hold the recording as it is."""


class BoundError(ArchiveError):
    """The bound or ratio asked for cannot be met."""


class NotFoundError(ArchiveError, LookupError):
    """There is no such archive, record, channel, annotator or time range."""


class RetentionError(ArchiveError):
    """A hold or a retain-until date forbids the operation."""


class VersionError(ArchiveError):
    """The container or index was written by a newer release."""


class DamageError(ArchiveError):
    """Stored bytes are not the ones that were written."""

    exit_status = 1


class StorageError(ArchiveError):
    """The environment failed: disk, permissions, database, network or a missing extra."""

    exit_status = 3


def missing_extra(feature: str, extra: str) -> StorageError:
    return StorageError(
        f'{feature} needs the "{extra}" extra. In a checkout of ecgarchive, run: pip install ".[{extra}]"'
    )
