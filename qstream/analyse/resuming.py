"""Bringing a classifier back to where it stood at a run's last commit."""

import logging

from qstream.classify import Classifier
from qstream.events.rows import events_of
from qstream.storage.folder import RunFolder


def restore_classifier(classifier: Classifier, folder: RunFolder) -> None:
    """Give a new `classifier` all that it had learnt and counted from the events that are stored in a `folder`.

    A journal that was rebuilt may lack the state. But that depends only on the decoded events, so they are shown again.
    """
    if state := folder.journal.classifier_state():
        classifier.restore(state)
        return
    logging.getLogger("qstream").info("The classifier goes through the stored events again, as its state was lost")
    for rows, _ in folder.events().parts():
        classifier.process(events_of(rows).without_extra())
