"""The file by which a save marks its folder until it has finished."""

import json
import uuid
from collections.abc import Iterable
from dataclasses import dataclass

from dcur.engine.cluster.visibility import unseen
from dcur.errors import InputError
from dcur.store.folder import METADATA, Folder

CLAIM = "dcur_saving"


@dataclass(frozen=True)
class Claim:
    """It says which files are a save's leftovers, and lets each writer check what it sees."""

    folder: Folder
    members: frozenset[str]
    is_running: bool  # or was killed; False once the save is known to have failed
    text: bytes  # the file, which no two claims share

    @staticmethod
    def take(
        folder: Folder, members: Iterable[str], previous: "Claim | None", *, is_running: bool = True
    ) -> "Claim":
        """Put a claim in the place of ``previous``, unless another save does so first."""
        names, token = frozenset(members), uuid.uuid4().hex
        record = {"save": token if is_running else None, "members": sorted(names), "token": token}
        claim = Claim(folder, names, is_running, json.dumps(record).encode())
        # A request that was repeated finds its own work in the way.
        if not (folder.swap(CLAIM, previous.text if previous else None, claim.text) or claim.holds):
            raise InputError(
                f"Another save to {folder} began at the same time. Wait for it, or choose "
                "another path."
            )
        return claim

    @staticmethod
    def found_in(folder: Folder) -> "Claim | None":
        text = folder.get(CLAIM)
        if text is None:
            return None
        try:
            record = json.loads(text)
            return Claim(folder, frozenset(record["members"]), bool(record["save"]), text)
        except (ValueError, KeyError, TypeError):
            return Claim(folder, frozenset(), False, text)

    @property
    def holds(self) -> bool:
        return self.folder.get(CLAIM) == self.text

    def check(self) -> None:
        """Refuse to write to another disk than the client's, or for a save that is over."""
        if not self.holds:
            raise unseen(f"the store being written at {self.folder}, or another save took it over")

    def put(self, key: str, content: bytes, *, is_new: bool = False) -> None:
        """Write a file, but never over one that a later save wrote, however late this arrives.

        The file is seen first and the claim checked second, so what was seen is older than any
        later claim, and the write goes through only if it is still there.
        """
        seen = None if is_new else self.folder.get(key)
        while True:
            self.check()
            if seen == content or self.folder.swap(key, seen, content):
                return
            seen = self.folder.get(key)

    def fence(self) -> None:
        """Add a blank to the root, so that an earlier save's root, if on its way, is refused."""
        while True:
            root = self.folder.get(METADATA)
            self.check()
            if self.folder.swap(METADATA, root, (root or b"") + b" "):
                return

    def abandon(self) -> "Claim":
        """Stop the writers. A file stays, since a chunk may still be on its way."""
        return Claim.take(self.folder, self.members, self, is_running=False)
