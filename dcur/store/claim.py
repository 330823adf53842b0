"""The file by which a save marks its folder until it has finished."""

import json
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace

from dcur.engine.cluster.visibility import unseen
from dcur.store.folder import Folder

CLAIM = "dcur_saving"


@dataclass(frozen=True)
class Claim:
    """It says which files are a save's leftovers, and lets each writer check what it sees."""

    folder: Folder
    members: frozenset[str]
    save: str | None  # names the save; None once that is known to have failed

    @staticmethod
    def make(folder: Folder, members: Iterable[str]) -> "Claim":
        claim = Claim(folder, frozenset(members), uuid.uuid4().hex)
        claim._write()
        return claim

    @staticmethod
    def found_in(folder: Folder) -> "Claim | None":
        text = folder.get(CLAIM)
        if text is None:
            return None
        try:
            record = json.loads(text)
            return Claim(folder, frozenset(record["members"]), record["save"])
        except (ValueError, KeyError, TypeError):
            return Claim(folder, frozenset(), None)

    @property
    def holds(self) -> bool:
        found = Claim.found_in(self.folder)
        return found is not None and found.save == self.save

    def check(self) -> None:
        """Refuse to write to another disk than the client's, or for a save that is over."""
        if not self.holds:
            raise unseen(f"the store being written at {self.folder}, or another save took it over")

    def abandon(self) -> None:
        """Stop the writers. The file stays, since a chunk may still be on its way."""
        replace(self, save=None)._write()

    def _write(self) -> None:
        record = {"save": self.save, "members": sorted(self.members)}
        self.folder.put(CLAIM, json.dumps(record).encode())
