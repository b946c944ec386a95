"""Choosing the classifier of a run."""

from typing import Any

from qstream.classify.base import Classifier
from qstream.classify.model import read_model
from qstream.classify.rolling import RollingClassifier
from qstream.errors import InputError
from qstream.notices import Notices
from qstream.settings import Settings


def open_classifier(settings: Settings | None = None, own: Any = None, notices: Notices | None = None) -> Classifier:
    """The classifier of a run. This imports the user's module, if one is named.

    Args:
        settings: By default those of a plain run.
        own: A user's model, as an object or as "MODULE:NAME". It takes the place of `settings.classifier`.
        notices: Told when the events are unlike those that the model was trained on, or are those very events.

    Returns:
        A classifier that has seen no events.
    """
    settings = settings or Settings()
    own, learn = settings.classifier if own is None else own, settings.learning == "on"
    if own is None:
        return RollingClassifier(learn, None if settings.model is None else read_model(settings.model), notices)
    if settings.model is not None:
        raise InputError(
            f"--classifier takes the place of the built-in model, so --model {settings.model} would not be used: "
            "give one of the two"
        )
    from qstream.classify.custom import CustomClassifier

    return CustomClassifier(own, learn, settings.scheduler is not None, notices)
