"""Which folder a call belongs to, and whether the run in it is the same run."""

import hashlib
import json
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qstream.archive.source import StoredFeed
from qstream.classify import Classifier
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.feeds.streams import UnseekableFeed
from qstream.legacy.folders import usual_readout
from qstream.legacy.inputs import earlier_inputs
from qstream.quantum.backends import calibration_file
from qstream.quantum.calibration import Calibration
from qstream.settings import Settings
from qstream.storage.folder import RunFolder


@dataclass(frozen=True)
class Call:
    """What decides a run's results, as plain JSON."""

    settings: dict[str, Any]
    inputs: dict[str, Any]
    complete: bool  # False if results also depend on an iterable's events or on the workings of a user's object
    is_same_input: Callable[[dict[str, Any]], bool] = field(default=lambda stored: False, compare=False)

    @classmethod
    def of(
        cls, settings: Settings, geometry: Geometry | None, feed: Feed, classifier: Classifier | None = None
    ) -> "Call":
        """Describe a call, which may mean reading the whole feed. A call that writes an archive has no `classifier`."""
        fixed = settings.fixed() | {"geometry": geometry and geometry.digest} | (classifier.fixed if classifier else {})
        fixed |= feed.decided if isinstance(feed, StoredFeed) else {}
        if settings.readout not in (None, settings.usual_readout):
            fixed["readout"] = settings.readout
        if path := calibration_file(settings.backend):
            fixed["calibration"] = Calibration.load(path).digest
        identified = not isinstance(feed, UnseekableFeed) or feed.identified
        repeatable = (classifier is None or classifier.repeatable) and isinstance(settings.backend, str)
        return cls(fixed, feed.identity(), identified and repeatable, feed.is_same)

    def default_folder(self) -> Path:
        """The same call gets the same folder, and so resumes. One that cannot be told from others gets a new one."""
        if not self.complete:
            return Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        own = self._folder_for(self.inputs)
        if not own.exists():
            for folder, inputs in earlier_inputs(own.parent):
                if folder == self._folder_for(inputs) and self.is_same_input(inputs):
                    return folder
        return own

    def in_folder(self, folder: RunFolder, settings: Settings) -> "Call":
        """This call, with the name of the readout that it will use in this `folder`."""
        readout = settings.readout or usual_readout(folder.version) or settings.usual_readout
        return replace(self, settings=self.settings | {"readout": readout})

    def _folder_for(self, inputs: dict[str, Any]) -> Path:
        text = json.dumps([self.settings, inputs], sort_keys=True)
        return Path("runs") / hashlib.sha256(text.encode()).hexdigest()[:10]
