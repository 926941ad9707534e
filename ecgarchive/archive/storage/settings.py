"""Where an archive keeps its index and its containers, if not in its own folder."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field

from ecgarchive.archive.storage.folder import Folder
from ecgarchive.archive.storage.folder_store import FolderStore
from ecgarchive.archive.storage.store import Store, storage_errors
from ecgarchive.errors import DamageError

SETTINGS = "settings.json"


@dataclass(frozen=True)
class Settings:
    index: str | None = field(default=None, repr=False)
    """A PostgreSQL URL. Only the process that was given its password holds that."""
    store: str | None = None
    """An S3 URL."""

    @classmethod
    def load(cls, folder: Folder) -> Settings:
        path = folder.path / SETTINGS
        with storage_errors(f"read {path}"), suppress(FileNotFoundError):
            try:
                settings = cls(**json.loads(path.read_bytes()))
                if not all(isinstance(url, str | None) for url in vars(settings).values()):
                    raise TypeError
                return settings
            except (ValueError, TypeError):
                raise DamageError(
                    f'{path} is damaged. It must read {{"index": URL, "store": URL}}.'
                ) from None
        return cls()

    def save(self, folder: Folder) -> None:
        from ecgarchive.index.server import without_password

        saved = {"index": self.index and without_password(self.index), "store": self.store}
        folder.publish(folder.path / SETTINGS, json.dumps(saved, indent=2).encode() + b"\n")

    def open_store(self, folder: Folder) -> Store:
        if self.store is None:
            return FolderStore(folder)
        from ecgarchive.archive.storage.object_store import ObjectStore

        return ObjectStore(self.store)
